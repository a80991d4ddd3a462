package runtime

import (
	"fmt"
	"slices"
	"testing"
	"testing/synctest"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// lostUpdate is a race in which the second task, misled, also creates extra keys.
func lostUpdate(extra int) Job {
	return race(
		increment,
		func(tx *Tx) error {
			n, err := getInt(tx)
			for i := 0; n == 0 && i < extra; i++ {
				putInt(tx, fmt.Sprint("extra/", i), i)
			}
			putInt(tx, "n", n+1)
			return err
		})
}

func TestRollbackSwapsByBatchOrByIngest(t *testing.T) {
	for extra, method := range map[int]snapshot.Method{3: snapshot.ByBatch, 5000: snapshot.ByIngest} {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			summary := mustRun(t, c, lostUpdate(extra))
			if summary.Attempts != 3 || summary.Violations != 1 || summary.Rollbacks != 1 {
				t.Errorf("summary: %+v", summary)
			}
			wantValue(t, c, "n", "2")
			store, _ := c.Store().Client(kv.ClientConfig{R: 3})
			defer store.Close()
			for item, err := range store.Scan(t.Context(), "extra/") { // a scan reads Pebble itself
				t.Fatalf("%s outlived its rollback (%v)", item.Key, err)
			}

			r := rollbacksOf(t, c)[0]
			if r.Keys != extra+1 || !slices.Equal(r.AffectedClients, []int{1}) || r.TViolate != r.Undone[0].Stamp.Prev() {
				t.Errorf("rollback of %d keys and clients %v to %v", r.Keys, r.AffectedClients, r.TViolate)
			}
			if stale := r.Violations[0].Witness.Stale; stale.Key != "n" || stale.Node != 1 || !stale.Version.IsZero() || stale.Missed.IsZero() {
				t.Errorf("witness: %+v", stale)
			}
			if i := slices.IndexFunc(r.Swaps, func(s NodeSwap) bool { return s.Node == 1 }); i < 0 || r.Swaps[i].Method != method {
				t.Errorf("want %s on node 1, got %+v", method, r.Swaps)
			}
		})
	}
}

func TestRollbackOffOnlyReports(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		var seen []monitor.Violation
		job := lostUpdate(0)
		job.Rollback, job.OnViolation = Off, func(v monitor.Violation) { seen = append(seen, v) }
		summary := mustRun(t, c, job)
		if summary.Attempts != 2 || summary.Rollbacks != 0 || len(seen) != 1 || seen[0].Predicate != monitor.FreshReads {
			t.Errorf("summary %+v, violations %+v", summary, seen)
		}
		wantValue(t, c, "n", "1")
	})
}

func TestRollbackIsOneTrace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		recorder := tracetest.NewSpanRecorder()
		provider := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(recorder))
		c := start(t, Config{Store: kv.Config{Network: kv.Global()}, Telemetry: Telemetry{TracerProvider: provider}})
		mustRun(t, c, lostUpdate(0))
		r := rollbacksOf(t, c)[0]

		spans := slices.DeleteFunc(recorder.Ended(), func(s sdktrace.ReadOnlySpan) bool { return s.Name() == "mulligan.attempt" })
		root := spans[slices.IndexFunc(spans, func(s sdktrace.ReadOnlySpan) bool { return s.Name() == "mulligan.rollback" })]
		var children []string
		for _, s := range spans {
			if s.SpanContext().TraceID().String() != r.TraceID {
				t.Errorf("%s is in another trace", s.Name())
			}
			if s.StartTime().Before(root.StartTime()) || s.EndTime().After(root.EndTime()) {
				t.Errorf("%s lies outside the rollback", s.Name())
			}
			if s.Parent().SpanID() == root.SpanContext().SpanID() {
				children = append(children, s.Name())
			}
		}
		want := []string{"mulligan.detect", "mulligan.decide", "mulligan.pause", "mulligan.swap", "mulligan.resume"}
		if !slices.Equal(children, want) {
			t.Errorf("phases %v, want %v", children, want)
		}
	})
}
