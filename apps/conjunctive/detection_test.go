package conjunctive

import (
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime"
)

// BenchmarkDetection measures the time from the write that completes a violation until
// a monitor finds it, with the clients at full speed. It wants a quiet machine.
func BenchmarkDetection(b *testing.B) {
	const (
		enough   = 100_000
		mostRuns = 4 // a slow machine needs more than one
		p999Goal = 50 * time.Millisecond
		maxGoal  = time.Second
	)
	var detections []time.Duration
	var lasting time.Duration
	for b.Loop() {
		for run := 0; run < mostRuns && (run == 0 || len(detections) <= enough); run++ {
			detections = append(detections, detectUnderLoad(b)...)
		}
		last := detectLasting(b, kv.Regional())
		detections, lasting = append(detections, last), max(lasting, last)
	}

	slices.Sort(detections)
	n := len(detections)
	p50, p999, worst := detections[n/2], detections[n*999/1000], detections[n-1]
	b.ReportMetric(0, "ns/op") // a run's length is fixed, and says nothing
	b.ReportMetric(float64(n), "violations")
	for unit, d := range map[string]time.Duration{"p50-ms": p50, "p999-ms": p999, "max-ms": worst, "lasting-ms": lasting} {
		b.ReportMetric(float64(d)/float64(time.Millisecond), unit)
	}
	if n <= enough || p999 > p999Goal || worst > maxGoal {
		// A benchmark that fails prints no metrics.
		b.Errorf("%d violations: p50 %v, p999 %v, max %v, lasting %v; want over %d, with p999 within %v and max within %v",
			n, p50, p999, worst, lasting, enough, p999Goal, maxGoal)
	}
}

// detectUnderLoad returns how long each violation of one run took to detect.
func detectUnderLoad(b *testing.B) (detections []time.Duration) {
	cluster := start(kv.Regional())
	defer cluster.Close()
	var mu sync.Mutex
	job := must(Job(Config{Duration: 5 * time.Second, PutRatio: 0.5, Beta: 0.95, Seed: 1}))
	job.Rollback = runtime.Off
	job.OnViolation = func(v monitor.Violation) {
		mu.Lock()
		defer mu.Unlock()
		detections = append(detections, v.Detection)
	}
	if _, err := cluster.Run(b.Context(), job); err != nil {
		b.Fatal(err)
	}
	return detections
}

// detectLasting sets each key true once, and returns how long the violation took to
// detect with no later write to bring it out. The watch is apart from the job, whose
// own monitors would be flushed as it ends.
func detectLasting(tb testing.TB, network kv.Network) time.Duration {
	cluster := start(network)
	defer cluster.Close()
	job := must(Job(Config{Duration: time.Second, PutRatio: 1, Beta: 1}))
	found := make(chan monitor.Violation, Locals) // at most one for each write
	watch := must(monitor.Start(tb.Context(), cluster.Store(), monitor.Config{
		Predicates:  job.Predicates,
		OnViolation: func(v monitor.Violation) { found <- v },
	}))
	defer watch.Close()

	job.Tasks, job.Repeat, job.Predicates, job.Rollback = Locals, 0, nil, runtime.Off
	if _, err := cluster.Run(tb.Context(), job); err != nil {
		tb.Fatal(err)
	}
	select {
	case v := <-found:
		return v.Detection
	case <-time.After(5 * time.Second):
		tb.Fatal("a violation whose keys are never written again was not detected")
		return 0
	}
}

func TestALastingViolationIsDetected(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { detectLasting(t, lagging()) })
}
