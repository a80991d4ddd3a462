package bench

import (
	"fmt"
	"slices"
)

// The comparisons here are for runs that may go badly. A figure of zero counts, and a run that was stopped is a miss.

const met, missed = "met", "missed"

// stopped returns why one of the trials' runs was stopped, or "" if none was.
func (r results) stopped(trials ...Trial) string {
	for _, t := range trials {
		for _, s := range r[t] {
			if s.Unfinished {
				return "a run was stopped: " + s.Stopped
			}
		}
	}
	return ""
}

// finished draws a finding from value, unless a run was stopped. The first trial names the setting.
func finished(trials []Trial, measure, unit string, goal target, value func(results) *Spread) comparison {
	return comparison{trials, func(r results) Finding {
		why := r.stopped(trials...)
		if why == "" {
			return goal.judge(trials[0].setting(), measure, value(r), unit)
		}
		f := goal.judge(trials[0].setting(), measure, nil, unit)
		f.Note = why
		if f.Target != "" {
			f.Verdict = missed
		}
		return f
	}}
}

// reading reports one figure of a trial.
func reading(t Trial, measure, unit string, of func(Sample) float64, goal target) comparison {
	return finished([]Trial{t}, measure, unit, goal, func(r results) *Spread {
		var values []float64
		for _, s := range r[t] {
			values = append(values, of(s))
		}
		return new(spreadOf(values))
	})
}

// speedAgainst divides a's speed by b's.
func speedAgainst(a, b Trial, measure string, goal target) comparison {
	return finished([]Trial{a, b}, measure, "×", goal, func(r results) *Spread {
		if r.speed(b).Min == 0 {
			return nil
		}
		return new(r.speed(a).over(r.speed(b)))
	})
}

// require gives c a target that every run of t must meet. The note tells of the first run that does not, or else of the first run.
func (c comparison) require(t Trial, goal string, meets func(Sample) bool, note func(Sample) string) comparison {
	return comparison{c.trials, func(r results) Finding {
		f := c.find(r)
		f.Target, f.Verdict = goal, missed
		if f.Value == nil {
			return f
		}
		bad := slices.IndexFunc(r[t], func(s Sample) bool { return !meets(s) })
		if bad < 0 {
			f.Verdict = met
		}
		f.Note = note(r[t][max(bad, 0)])
		return f
	}}
}

// never counts something that no run may have.
func never(t Trial, measure string, count func(Sample) int) comparison {
	return neverWithNote(t, measure, count, func(Sample) string { return "" })
}

func neverWithNote(t Trial, measure string, count func(Sample) int, note func(Sample) string) comparison {
	counted := reading(t, measure, "", func(s Sample) float64 { return float64(count(s)) }, target{})
	return counted.require(t, "none", func(s Sample) bool { return count(s) == 0 }, note)
}

func failedCalls(t Trial) comparison {
	return neverWithNote(t, "failed calls", func(s Sample) int { return s.Calls.Failed }, func(s Sample) string { return s.Calls.FirstError })
}

// answer reports what the caller of a troublesome transaction was told, and how soon.
func answer(t Trial, goal string, meets func(Answer) bool) comparison {
	timed := reading(t, "answer to its caller", " s", func(s Sample) float64 { return s.Calls.Answer.Seconds }, target{})
	return timed.require(t, goal, func(s Sample) bool { return meets(s.Calls.Answer) }, func(s Sample) string {
		a := s.Calls.Answer
		if a.Error == "" {
			return string(a.Outcome)
		}
		return fmt.Sprintf("%s: %s", a.Outcome, a.Error)
	})
}
