package workload

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime"
)

// WitnessesShown is how many violations are told in full. A job can have millions.
const WitnessesShown = 5

// Run runs the job, with its progress and warnings on stderr.
func (w Workload) Run(ctx context.Context, cluster *runtime.Cluster, stderr io.Writer) (Summary, error) {
	job, byPredicate := w.Job, map[string]int{}
	bar := render.StartProgress(stderr, job)
	job.OnEvent = func(e runtime.Event) {
		bar.Observe(e)
		if w.Job.OnEvent != nil {
			w.Job.OnEvent(e)
		}
	}
	var mu sync.Mutex // guards byPredicate and violations
	violations := 0
	job.OnViolation = func(v monitor.Violation) {
		mu.Lock()
		defer mu.Unlock()
		byPredicate[v.Predicate]++
		if violations++; job.Rollback == runtime.Off && violations <= WitnessesShown { // there will be no rollback to look them up in
			bar.Println(fmt.Sprintf("violation: %s: %v", text.Printable(v.Predicate), v.Witness))
		}
	}
	job.OnResume = bar.Resume
	job.OnWait = func(wait runtime.Wait) { bar.Println(describeWait(wait)) }
	if job.Mode != runtime.Unchecked { // which has had one warning for all its predicates
		job.OnWarning = tellWarnings(w.added, bar.Println) // the app's own are not the user's to mend
	}
	var regions []int // where the clients turned out to be; nil if the job never began
	if w.partition != nil {
		job.Arrange = func(placed *runtime.Placement) {
			regions = placed.Regions
			w.partition.Arrange(placed)
		}
	}
	run := cluster.Run
	if w.bank != nil {
		run = func(ctx context.Context, job runtime.Job) (runtime.Summary, error) {
			return w.bank.run(ctx, cluster, job)
		}
	}
	totals, err := run(ctx, job)
	bar.Stop()

	if totals.Gaps > 0 {
		fmt.Fprintf(stderr, "warning: a monitor lost touch with a node %s, and may have missed violations then\n", text.Count(totals.Gaps, "time"))
	}
	if err == nil && job.Resume && job.Repeat == 0 && job.Processes == 1 && totals.Earlier == 0 {
		fmt.Fprintln(stderr, "warning: --resume found no committed task, so the job ran from its start")
	}
	s := Summary{Summary: totals, app: cmp.Or(w.app, job.Name), job: job.Name, byPredicate: byPredicate}
	if regions != nil {
		s.Cut = new(w.partition.CutAcross(regions))
	}
	if w.bank != nil {
		s.latency = &w.bank.result.Latency
	}
	return s, err
}

// Read reads and checks what the job has committed.
func (w Workload) Read(ctx context.Context, cluster *runtime.Cluster) (Outcome, error) {
	if w.bank != nil {
		return w.bank.read(ctx, cluster)
	}
	store, err := cluster.Reader(ctx)
	if err != nil {
		return Outcome{}, err
	}
	defer store.Close()
	return w.Result(ctx, store)
}

// describeWait says in one line whom a job waits for.
func describeWait(w runtime.Wait) string {
	if w.Coordinator {
		return "waiting for the coordinator, which does not answer; `mulligan cluster status` shows each server"
	}
	line := fmt.Sprintf("waiting for %d more of %d processes; joined: %s", w.Missing, w.Missing+len(w.Joined), strings.Join(w.Joined, ", "))
	if len(w.Vacant) > 0 {
		line += "; none yet in " + strings.Join(w.Vacant, ", ")
	}
	return text.Printable(line)
}

// tellWarnings returns an OnWarning that gives tell one line for each distinct warning about
// these predicates.
func tellWarnings(about []monitor.Predicate, tell func(line string)) func(monitor.Warning) {
	var told sync.Map
	return func(w monitor.Warning) {
		if !slices.ContainsFunc(about, func(p monitor.Predicate) bool { return p.Name == w.Predicate }) {
			return
		}
		line := "warning: " + w.String()
		if _, again := told.LoadOrStore(line, true); !again {
			tell(line)
		}
	}
}
