package workload

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A Summary tells how a job went.
type Summary struct {
	runtime.Summary
	app, job    string
	byPredicate map[string]int   // adds up to Violations
	Cut         *graph.Cut       // nil without a graph
	latency     *runtime.Latency // of transactions; nil for a job
}

type summaryJSON struct {
	App             string         `json:"app"`
	Name            string         `json:"name"`
	Verified        bool           `json:"verified"`
	Result          string         `json:"result"`
	Tasks           int            `json:"tasks"`
	TasksEarlier    int            `json:"tasks_earlier"`
	Attempts        int            `json:"attempts"`
	Violations      int            `json:"violations"`
	ByPredicate     map[string]int `json:"violations_by_predicate"`
	Rollbacks       int            `json:"rollbacks"`
	FellBack        bool           `json:"fell_back"`
	Gaps            int            `json:"gaps"`
	ElapsedSeconds  float64        `json:"elapsed_seconds"`
	DetectionMS     Latency        `json:"detection_ms"`
	RecoveryMS      Latency        `json:"recovery_ms"`
	LatencyMS       *Latency       `json:"latency_ms,omitempty"`
	EdgesCut        *float64       `json:"edges_cut,omitempty"`
	EdgesCutRegions *float64       `json:"edges_cut_regions,omitempty"`
}

// A Latency is in milliseconds.
type Latency struct {
	P50  float64 `json:"p50"`
	P99  float64 `json:"p99"`
	P999 float64 `json:"p999"`
	Max  float64 `json:"max"`
}

func latencyMS(l runtime.Latency) Latency {
	return Latency{render.Milliseconds(l.P50), render.Milliseconds(l.P99), render.Milliseconds(l.P999), render.Milliseconds(l.Max)}
}

// commonest lists the predicates with the most violations, in one line.
func commonest(violations map[string]int) string {
	const most = 5
	names := slices.SortedFunc(maps.Keys(violations), func(a, b string) int {
		return cmp.Or(cmp.Compare(violations[b], violations[a]), cmp.Compare(a, b))
	})
	var parts []string
	for _, name := range names[:min(len(names), most)] {
		parts = append(parts, fmt.Sprintf("%d of %s", violations[name], text.Printable(name)))
	}
	if len(names) > most {
		parts = append(parts, fmt.Sprintf("and %d more in --json", len(names)-most))
	}
	return strings.Join(parts, ", ")
}

// Print tells how a job went, and what came of it.
func (s Summary) Print(w io.Writer, asJSON bool, result Outcome) error {
	if asJSON {
		summary := summaryJSON{
			App: s.app, Name: s.job, Verified: result.Fault == nil, Result: result.Headline,
			Tasks: s.Tasks, Attempts: s.Attempts, Violations: s.Violations, ByPredicate: s.byPredicate, Rollbacks: s.Rollbacks,
			TasksEarlier: s.Earlier, FellBack: s.FellBack, Gaps: s.Gaps,
			ElapsedSeconds: s.Elapsed.Seconds(), DetectionMS: latencyMS(s.Detection), RecoveryMS: latencyMS(s.Recovery),
		}
		if s.Cut != nil {
			summary.EdgesCut, summary.EdgesCutRegions = &s.Cut.Clients, &s.Cut.Regions
		}
		if s.latency != nil {
			summary.LatencyMS = new(latencyMS(*s.latency))
		}
		return render.NewJSON(w).Encode(summary)
	}
	verdict := "verified"
	if result.Fault != nil {
		verdict = "WRONG"
	}
	var b strings.Builder
	fmt.Fprintf(&b, "%-11s %s, %s\n", s.app, result.Headline, verdict)
	fmt.Fprintf(&b, "tasks       %d in %v (%.0f a second)\n", s.Tasks, render.Brief(s.Elapsed), float64(s.Tasks)/max(s.Elapsed.Seconds(), 1e-9))
	if s.Earlier > 0 {
		fmt.Fprintf(&b, "            and %d before it was resumed\n", s.Earlier)
	}
	if s.Cut != nil {
		fmt.Fprintf(&b, "edges cut   %.1f%% between clients, %.1f%% between regions\n", 100*s.Cut.Clients, 100*s.Cut.Regions)
	}
	if s.latency != nil {
		fmt.Fprintf(&b, "latency     %v (median), %v (99%%)\n", render.Brief(s.latency.P50), render.Brief(s.latency.P99))
	}
	fmt.Fprintf(&b, "attempts    %d (%.2f a task)\n", s.Attempts, float64(s.Attempts)/float64(max(s.Tasks, 1)))
	fmt.Fprintf(&b, "violations  %d", s.Violations)
	if s.Violations > 0 {
		fmt.Fprintf(&b, ", detected in %v (median) to %v", render.Brief(s.Detection.P50), render.Brief(s.Detection.Max))
		fmt.Fprintf(&b, "\n            %s", commonest(s.byPredicate))
	}
	fmt.Fprintf(&b, "\nrollbacks   %d\n", s.Rollbacks)
	if s.FellBack {
		b.WriteString("            too little survived them, so the job fell back on sequential mode\n")
	}
	_, err := io.WriteString(w, b.String())
	return err
}
