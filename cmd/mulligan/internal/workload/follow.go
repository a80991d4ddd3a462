package workload

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A Follower is an app, ready to run on a stored graph.
type Follower struct {
	App     string
	Options graph.FollowOptions

	direction direction
	follow    func(context.Context, *graph.Stored, graph.FollowOptions) error
	judge     func(*graph.Graph, []graph.Value) Outcome
}

// A direction says what an app makes of a directed graph.
type direction bool

const (
	ignoresDirection direction = false
	heedsDirection   direction = true
)

// Followers returns the names of the apps that can follow a stored graph, in order.
func Followers() []string {
	return slices.DeleteFunc(Names(), func(name string) bool { return Apps[name].Follow == nil })
}

func following[T any, R ~[]T](p graph.Program[T], d direction, absent T, judge func(*graph.Graph, R) Outcome) Follower {
	return Follower{direction: d, follow: p.Follow, judge: func(g *graph.Graph, answer []graph.Value) Outcome {
		values, err := p.Gather(g, answer, absent)
		if err != nil {
			return Outcome{Headline: "an answer for another graph", Fault: err, Rows: func(func(string, render.Cell) bool) {}}
		}
		return judge(g, values)
	}}
}

// A FollowSummary tells what one process did for a job on a stored graph.
type FollowSummary struct {
	app, job string
	// Answers counts those that it published, and Afresh those among them that it computed from nothing. Changes and Tasks are their sums.
	Answers, Afresh, Changes, Tasks int
	// AsOf is the stamp of the answer that was checked, or else of the last that this process published.
	AsOf    hlc.Stamp
	Elapsed time.Duration
	// Outcome is nil unless an answer was checked, and Traffic unless the run changed the graph itself.
	Outcome *Outcome
	Traffic *TrafficResult
}

// Run runs the job, and tells stderr how it goes.
func (f Follower) Run(ctx context.Context, g *graph.Stored, stderr io.Writer) (FollowSummary, error) {
	const tellEvery = 10 * time.Second
	s := FollowSummary{app: f.App, job: g.JobName(f.Options.Result)}
	began, told, toldChanges := time.Now(), time.Now(), 0
	o := f.Options
	o.Undirected = f.direction == ignoresDirection
	o.OnWait = func(wait runtime.Wait) { fmt.Fprintln(stderr, describeWait(wait)) }
	o.OnAnswer = func(a graph.Answer) {
		s.Answers++
		s.Changes += a.Changes
		s.Tasks += a.Tasks
		s.AsOf = a.AsOf
		if a.Afresh {
			s.Afresh++
		}
		// Only the first answer is the one that was asked to resume. Some apps start over whenever a vertex is removed.
		if a.Afresh && o.Resume && s.Answers == 1 {
			fmt.Fprintln(stderr, "warning: the result was computed from nothing: there was no answer to carry on from, or the changes since it could not be followed")
		}
		if !o.Once && (s.Answers == 1 || time.Since(told) > tellEvery && s.Changes > toldChanges) {
			fmt.Fprintf(stderr, "%s: as of %v, after %s and %s\n", s.job, a.AsOf, text.Count(s.Changes, "change"), text.Count(s.Tasks, "task"))
			told, toldChanges = time.Now(), s.Changes
		}
		if f.Options.OnAnswer != nil {
			f.Options.OnAnswer(a)
		}
	}
	err := f.follow(ctx, g, o)
	s.Elapsed = time.Since(began)
	return s, err
}

// Check reads the last answer, and judges it against the graph at that answer's stamp, which it returns. It notes the outcome in s.
func (f Follower) Check(ctx context.Context, g *graph.Stored, s *FollowSummary) (then *graph.Graph, _ error) {
	var answer []graph.Value
	for value, err := range g.AllValues(ctx, f.Options.Result) {
		if err != nil {
			return nil, err
		}
		answer = append(answer, value)
		s.AsOf = value.AsOf
	}
	if s.AsOf.IsZero() { // the answer is empty, and another process published it
		for asOf, err := range g.Answers(ctx, f.Options.Result) {
			if err != nil {
				return nil, err
			}
			s.AsOf = asOf
			break
		}
	}
	then, err := g.Snapshot(ctx, s.AsOf, bool(f.direction))
	if err != nil {
		return nil, err
	}
	if f.Options.Unweighted {
		then = then.Unweighted()
	}
	s.Outcome = new(f.judge(then, answer))
	return then, nil
}

type followSummaryJSON struct {
	App            string    `json:"app"`
	Name           string    `json:"name"`
	Verified       *bool     `json:"verified"` // nil if no answer was checked
	Result         string    `json:"result,omitempty"`
	AsOf           hlc.Stamp `json:"as_of,omitzero"`
	Answers        int       `json:"answers"`
	AnswersAfresh  int       `json:"answers_afresh"`
	Changes        int       `json:"changes"`
	Tasks          int       `json:"tasks"`
	ElapsedSeconds float64   `json:"elapsed_seconds"`
	ChangeRate     float64   `json:"changes_per_second,omitempty"`
	LagMS          *Latency  `json:"lag_ms,omitempty"`
}

// Print tells how the run went.
func (s FollowSummary) Print(w io.Writer, asJSON bool) error {
	record := followSummaryJSON{
		App: s.app, Name: s.job, AsOf: s.AsOf, Answers: s.Answers, AnswersAfresh: s.Afresh, Changes: s.Changes, Tasks: s.Tasks, ElapsedSeconds: s.Elapsed.Seconds(),
	}
	verdict := "not checked"
	if s.Outcome != nil {
		record.Verified, record.Result = new(s.Outcome.Fault == nil), s.Outcome.Headline
		verdict = s.Outcome.Headline + ", verified"
		if s.Outcome.Fault != nil {
			verdict = s.Outcome.Headline + ", WRONG"
		}
	}
	if s.Traffic != nil {
		record.ChangeRate, record.LagMS = s.Traffic.Rate(), new(latencyMS(s.Traffic.Lag))
	}
	if asJSON {
		return render.NewJSON(w).Encode(record)
	}

	var b strings.Builder
	fmt.Fprintf(&b, "%-11s %s\n", s.app, verdict)
	if !s.AsOf.IsZero() {
		fmt.Fprintf(&b, "as of       %v\n", s.AsOf)
	}
	fmt.Fprintf(&b, "answers     %d in %v, %d of them computed from nothing\n", s.Answers, render.Brief(s.Elapsed), s.Afresh)
	fmt.Fprintf(&b, "tasks       %d, for %s\n", s.Tasks, text.Count(s.Changes, "changed edge"))
	if t := s.Traffic; t != nil {
		fmt.Fprintf(&b, "changes     %d from %s (%.0f a second)\n", t.Changes, text.Count(t.Regions, "region"), t.Rate())
		fmt.Fprintf(&b, "lag         %v (median), %v (99%%), from a change until the slowest region has its answer\n", render.Brief(t.Lag.P50), render.Brief(t.Lag.P99))
	}
	_, err := io.WriteString(w, b.String())
	return err
}
