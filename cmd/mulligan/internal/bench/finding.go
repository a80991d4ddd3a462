package bench

import (
	"cmp"
	"fmt"
	"slices"
)

// results has the runs taken so far.
type results map[Trial][]Sample

// spread leaves out the runs in which the figure is zero, which means that it was not measured.
func (r results) spread(t Trial, of func(Sample) float64) Spread {
	var values []float64
	for _, s := range r[t] {
		if v := of(s); v > 0 {
			values = append(values, v)
		}
	}
	return spreadOf(values)
}

func (r results) rate(t Trial) Spread { return r.spread(t, Sample.rate) }

func (r results) seconds(t Trial) Spread {
	return r.spread(t, func(s Sample) float64 { return s.Seconds })
}

func (r results) fastest(trials []Trial) Trial {
	return slices.MaxFunc(trials, func(a, b Trial) int { return cmp.Compare(r.speed(a).Median, r.speed(b).Median) })
}

// speed is the rate of a trial that runs for a set time. Of any other it goes by the time alone, as contenders may need more or fewer tasks.
func (r results) speed(t Trial) Spread {
	if t.Duration > 0 {
		return r.rate(t)
	}
	return r.spread(t, func(s Sample) float64 { return 1 / s.Seconds })
}

func (r results) unfinished(t Trial) bool {
	return slices.ContainsFunc(r[t], func(s Sample) bool { return s.Unfinished })
}

// A Finding is a figure drawn from trials.
type Finding struct {
	Setting string `json:"setting"`
	Measure string `json:"measure"`
	// Value is nil if no run gave one, as when there was no violation to time.
	Value *Spread `json:"value"`
	Unit  string  `json:"unit"`
	// Verdict is "met" or "missed" if there is a Target and a Value. A run that was stopped may also miss.
	Target  string `json:"target,omitempty"`
	Verdict string `json:"verdict,omitempty"`
	Paper   string `json:"paper,omitempty"`
	// Note says what a figure cannot, such as the error that a caller got.
	Note string `json:"note,omitempty"`
	// Overlapped says that some of the runs behind it shared the machine.
	Overlapped bool `json:"overlapped"`
}

// A target bounds a median. The zero target asks only for a report.
type target struct{ atLeast, atMost float64 }

func (goal target) judge(setting, measure string, value *Spread, unit string) Finding {
	f := Finding{Setting: setting, Measure: measure, Value: value, Unit: unit}
	switch {
	case goal.atLeast > 0:
		f.Target = "≥ " + figure(goal.atLeast) + unit
	case goal.atMost > 0:
		f.Target = "≤ " + figure(goal.atMost) + unit
	}
	if f.Target != "" && value != nil {
		f.Verdict = met
		if goal.atLeast > 0 && value.Median < goal.atLeast || goal.atMost > 0 && value.Median > goal.atMost {
			f.Verdict = missed
		}
	}
	return f
}

// A comparison makes a finding of some trials' runs.
type comparison struct {
	trials []Trial
	find   func(results) Finding
}

// speedup compares the fastest of ours with the fastest of theirs.
func speedup(ours, theirs []Trial, goal target) comparison {
	return comparison{slices.Concat(ours, theirs), func(r results) Finding {
		a, b := r.fastest(ours), r.fastest(theirs)
		measure := a.contender() + " against " + b.contender()
		if a.Clients != b.Clients {
			measure += fmt.Sprintf(" with %d clients", b.Clients)
		}
		switch {
		case r.unfinished(a):
			return goal.judge(a.setting(), measure+": not done in time", nil, "×")
		case r.unfinished(b):
			measure += ", at least: that was not done in time"
		}
		return goal.judge(a.setting(), measure, new(r.speed(a).over(r.speed(b))), "×")
	}}
}

// relative is a percentage made from the ratio of two trials' rates.
func relative(a, b Trial, measure string, percent func(Spread) Spread, goal target) comparison {
	return comparison{[]Trial{a, b}, func(r results) Finding {
		return goal.judge(a.setting(), measure, new(percent(r.rate(a).over(r.rate(b)))), "%")
	}}
}

// gauge reports one figure of a trial.
func gauge(t Trial, measure, unit string, of func(Sample) float64, goal target) comparison {
	return comparison{[]Trial{t}, func(r results) Finding {
		var value *Spread
		if s := r.spread(t, of); s.Max > 0 {
			value = &s
		}
		return goal.judge(t.setting(), measure, value, unit)
	}}
}

// beside adds the paper's own figure.
func (c comparison) beside(paper string) comparison {
	return comparison{c.trials, func(r results) Finding {
		f := c.find(r)
		f.Paper = paper
		return f
	}}
}
