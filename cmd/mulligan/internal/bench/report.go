package bench

import (
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// A Report has one suite's figures.
type Report struct {
	Suite      string       `json:"suite"`
	Hardware   string       `json:"hardware"`
	RoundTrips []RoundTrips `json:"round_trips"`
	Findings   []Finding    `json:"findings"`
	Series     []Series     `json:"series"`
}

// A Series is the runs of one trial.
type Series struct {
	Trial      Trial    `json:"trial"`
	Rate       Spread   `json:"tasks_per_second"`
	Seconds    Spread   `json:"seconds"`
	Overlapped bool     `json:"overlapped"`
	Runs       []Sample `json:"runs"`
}

func (c Config) report(suite string, plan []comparison, r results) Report {
	report := Report{Suite: suite, Hardware: hardware()}
	for _, t := range trialsOf(plan) {
		report.Series = append(report.Series, Series{t, r.rate(t), r.seconds(t), c.overlaps(t), r[t]})
	}
	for _, comparison := range plan {
		f := comparison.find(r)
		f.Overlapped = slices.ContainsFunc(comparison.trials, c.overlaps)
		report.Findings = append(report.Findings, f)
	}
	return report
}

const overlapMark = " †"

func marked(cell string, overlapped bool) string {
	if overlapped {
		return cell + overlapMark
	}
	return cell
}

// Markdown returns the report as tables that also read well as plain text.
func (r Report) Markdown() string {
	findings := table{{"Setting", "Measure", "Median (range)", "Target", "Verdict", "Paper", "Note"}}
	for _, f := range r.Findings {
		value := "none seen"
		if f.Value != nil {
			value = f.Value.format(f.Unit)
		}
		findings = append(findings, []string{f.Setting, f.Measure, marked(value, f.Overlapped), f.Target, f.Verdict, f.Paper, f.Note})
	}
	series := table{{"Setting", "Contender", "Tasks a second", "Seconds", "Attempts a task", "Runs", "Latency, ms: p50, p99", "A read from each region, ms"}}
	for _, s := range r.Series {
		attempts := results{s.Trial: s.Runs}.spread(s.Trial, func(s Sample) float64 { return float64(s.Attempts) / float64(max(s.Tasks, 1)) })
		runs, rate, latency := results{s.Trial: s.Runs}, s.Rate.format(""), ""
		if runs.unfinished(s.Trial) {
			rate = "not done"
		}
		if s.Trial.App == appBank || s.Runs[0].Calls != nil {
			latency = figures(runs.spread(s.Trial, func(s Sample) float64 { return s.Latency.P50 }).Median, runs.spread(s.Trial, func(s Sample) float64 { return s.Latency.P99 }).Median)
		}
		series = append(series, []string{
			s.Trial.setting(), s.Trial.contender(), marked(rate, s.Overlapped), s.Seconds.format(""),
			figure(attempts.Median), fmt.Sprint(len(s.Runs)), latency, figures(s.Runs[0].ReadMS...),
		})
	}
	var b strings.Builder
	fmt.Fprintf(&b, "## %s\n\n%v\n%v\n", r.Suite, findings, series)
	if slices.ContainsFunc(r.Series, func(s Series) bool { return s.Overlapped }) {
		fmt.Fprintf(&b, "-%s Overlapped: the contenders that only wait ran side by side. All others ran alone.\n", overlapMark)
	}
	for _, t := range r.RoundTrips {
		fmt.Fprintf(&b, "- Round trips measured on the simulated network %s: %s ms inside the regions; %s ms for 0–1, 0–2, 1–2.\n",
			t.Network, figures(t.MS[0][0], t.MS[1][1], t.MS[2][2]), figures(t.MS[0][1], t.MS[0][2], t.MS[1][2]))
	}
	fmt.Fprintf(&b, "- One machine: %s.\n\n", r.Hardware)
	return b.String()
}

func figures(values ...float64) string {
	parts := make([]string, len(values))
	for i, v := range values {
		parts[i] = figure(v)
	}
	return strings.Join(parts, ", ")
}

// A table is a heading and rows of the same length. Columns with nothing in them are not shown.
type table [][]string

func (t table) String() string {
	lines := make([]string, len(t)+1)
	for column := range t[0] {
		if !slices.ContainsFunc(t[1:], func(row []string) bool { return row[column] != "" }) {
			continue
		}
		cells, width := make([]string, len(t)), 0
		for i, row := range t {
			if row[column] != "" {
				cells[i] = strings.ReplaceAll(text.Printable(row[column]), "|", `\|`)
			}
			width = max(width, utf8.RuneCountInString(cells[i]))
		}
		for i, cell := range slices.Insert(cells, 1, strings.Repeat("-", width)) {
			lines[i] += fmt.Sprintf("| %-*s ", width, cell)
		}
	}
	return strings.Join(lines, "|\n") + "|\n"
}
