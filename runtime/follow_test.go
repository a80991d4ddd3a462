package runtime

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/progress"
	"github.com/mulligan-kv/mulligan/snapshot"
)

func TestALeadIsFreshUntilAStepHasCommitted(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		asOf := setKey(t, c, "source/a", "1")
		for _, run := range []struct {
			what, input          string
			resume, fresh, steps bool
		}{
			{"a new job", "v1", true, true, false},
			{"before any step", "v1", true, true, true},
			{"after a step", "v1", true, false, false},
			{"without Resume", "v2", false, true, false},
			{"before any step with the new input", "v2", true, true, true},
			{"after a step with the new input", "v2", true, false, false},
		} {
			f := copier()
			f.Input, f.Resume = run.input, run.resume
			p := stand(t, c, 0, f)
			lead := p.nextLead(t)
			if lead.Fresh() != run.fresh {
				t.Errorf("%s, Fresh is %v", run.what, lead.Fresh())
			}
			if run.steps {
				lead.mustCommit(t, Step{AsOf: asOf})
			}
			if job := onlyJob(t, c); run.input == "v2" && job.AsOf != asOf {
				t.Errorf("%s, AsOf is %v, want %v", run.what, job.AsOf, asOf)
			}
			p.leave(t)
		}
	})
}

func TestOnlyTheFirstProcessStartsAfreshAndOnlyOnce(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		earlier := stand(t, c, 0, copier())
		earlier.nextLead(t).mustCommit(t, Step{})
		earlier.leave(t)

		f := copier()
		var missing atomic.Int64
		f.Resume, f.Processes, f.OnWait = false, 2, func(w Wait) { missing.Store(int64(w.Missing)) }
		first := stand(t, c, 0, f)
		first.wantNoLead(t)
		if missing.Load() != 1 {
			t.Errorf("OnWait heard that %d processes are missing", missing.Load())
		}
		second := stand(t, c, 1, f)
		lead := first.nextLead(t)
		fresh := []bool{lead.Fresh()}
		lead.mustCommit(t, Step{})
		lead.result <- ErrDeposed
		fresh = append(fresh, second.nextLead(t).Fresh())
		second.leave(t)
		fresh = append(fresh, first.nextLead(t).Fresh())
		if !slices.Equal(fresh, []bool{true, false, false}) {
			t.Errorf("the three leads have Fresh %v", fresh)
		}
	})
}

func TestAFollowerKeepsItsNameFromOtherJobs(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		other, job := copier(), counter(1)
		other.Input, job.Name = "v2", "copier"
		refusesOthers := func() {
			t.Helper()
			stand(t, c, 1, other).wantEnd(t, ErrOtherJob)
			for resume, want := range map[bool]error{false: ErrJobExists, true: ErrOtherJob} {
				job.Resume = resume
				if _, err := c.Run(t.Context(), job); !errors.Is(err, want) || resume && !strings.Contains(err.Error(), "follower") {
					t.Errorf("a job with Resume %v gave %v", resume, err)
				}
			}
		}
		p := stand(t, c, 0, copier())
		lead := p.nextLead(t)
		refusesOthers()
		other.Resume = false
		stand(t, c, 1, other).wantEnd(t, ErrOtherJob)
		lead.mustCommit(t, Step{})
		p.leave(t)
		other.Resume = true
		refusesOthers()

		job.Name, other.Name, other.Resume = "tasks", "tasks", false
		mustRun(t, c, job)
		stand(t, c, 1, other).wantEnd(t, ErrOtherJob)
	})
}

func TestAHalfDeletedFollowerIsNotRevived(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		p := stand(t, c, 0, copier())
		p.nextLead(t).mustCommit(t, setting("copy/a", "1"))
		p.leave(t)
		ctx, cutShort := context.WithCancel(t.Context())
		defer cutShort()
		mustDrop(t, c, func(_, _ transport.Addr, m transport.Message) bool {
			scan, ok := m.(*wire.Scan)
			sweeps := ok && scan.Span.Prefix == "copy/"
			if sweeps {
				cutShort()
			}
			return sweeps
		})
		_, err := c.DeleteJob(ctx, "copier")
		f := copier()
		f.Resume = false
		stand(t, c, 0, f).wantEnd(t, kv.ErrInvalid)
		if job := onlyJob(t, c); err == nil || job.State != JobDeleting {
			t.Errorf("the deletion gave %v, and the job is %+v", err, job)
		}
	})
}

func TestFollowEndsWithItsLead(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		p := stand(t, c, 0, copier())
		p.nextLead(t).result <- fmt.Errorf("reading: %w", kv.ErrUnavailable)
		lead := p.nextLead(t)
		lead.Commit(t.Context(), setting("copy/a", "last"))
		lead.result <- nil
		p.wantEnd(t, nil)
		if lead.Committed() == lead.Began() {
			t.Error("Follow returned nil before the last step had committed")
		}
		if err := lead.Commit(t.Context(), Step{}).Wait(t.Context()); !errors.Is(err, ErrDeposed) {
			t.Errorf("a step after the end gave %v", err)
		}

		own := errors.New("its own")
		p = stand(t, c, 0, copier())
		p.nextLead(t).result <- own
		p.wantEnd(t, own)

		for _, invalid := range []Step{setting("copy/a", strings.Repeat("x", wire.MaxValueBytes+1)), setting(progress.RecordKey("copier"), "{}")} {
			p = stand(t, c, 0, copier())
			p.nextLead(t).Commit(t.Context(), invalid)
			p.wantEnd(t, kv.ErrInvalid)
		}

		p = stand(t, c, 0, copier())
		p.nextLead(t)
		mustDo(t, p.Close())
		p.wantEnd(t, ErrClosed)
	})
}

func TestALeadThatPanicsLeavesTheJob(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		defer func() {
			cause := recover()
			if job := onlyJob(t, c); cause != "on purpose" || job.Processes != 0 {
				t.Errorf("after the panic %v, the job is %+v", cause, job)
			}
		}()
		f := copier()
		f.Lead = func(context.Context, *Lead) error { panic("on purpose") }
		t.Errorf("Follow returned %v", c.Follow(t.Context(), f))
	})
}

func TestFollowChecksItsSettings(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		lead := func(context.Context, *Lead) error { return nil }
		for _, f := range []Follower{{Lead: lead}, {Name: "f"}, {Name: "f", Lead: lead, Sources: []string{""}}, {Name: "f", Lead: lead, Processes: -1}} {
			if err := c.Follow(t.Context(), f); !errors.Is(err, kv.ErrConfig) {
				t.Errorf("%+v gave %v", f, err)
			}
		}
	})
}

func TestAReadOnlyClusterListsAFollowerAndDoesNotRunIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		c := start(t, Config{Store: kv.Config{Dir: dir}})
		p := stand(t, c, 0, copier())
		lead := p.nextLead(t)
		lead.mustCommit(t, Step{AsOf: lead.Began()})
		p.leave(t)
		setKey(t, c, "source/a", "1")
		mustDo(t, errors.Join(p.Close(), c.Close()))
		time.Sleep(time.Hour)

		c = start(t, Config{Store: kv.Config{Dir: dir, ReadOnly: true}})
		stand(t, c, 0, copier()).wantEnd(t, snapshot.ErrReadOnly)
		if job := onlyJob(t, c); job.AsOf != lead.Began() || job.Lag.Round(time.Minute) != time.Hour {
			t.Errorf("the job is %+v", job)
		}
	})
}

func TestALeadsEffectsWaitForAStepWithAnAsOf(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		p := stand(t, c, 0, copier())
		lead := p.nextLead(t)
		var called []string
		view := func(name string, result error) {
			err := lead.View(t.Context(), lead.Began(), func(tx *Tx) error {
				tx.AfterCommit(func() { called = append(called, name) })
				return result
			})
			if !errors.Is(err, result) {
				t.Errorf("view %s gave %v", name, err)
			}
		}
		view("first", nil)
		view("failed", errors.New("failed"))
		view("second", nil)
		lead.mustCommit(t, setting("copy/a", "1"))
		if called != nil {
			t.Errorf("%v were called before a step with an AsOf", called)
		}
		published := lead.Commit(t.Context(), Step{AsOf: lead.Began()})
		view("dropped", nil)
		mustDo(t, published.Wait(t.Context()))
		lead.result <- ErrDeposed
		lead = p.nextLead(t)
		lead.mustCommit(t, Step{AsOf: lead.Began()})
		if !slices.Equal(called, []string{"first", "second"}) {
			t.Errorf("the effects called are %v", called)
		}
	})
}

func TestALeadsViewSendsNothingUntilItReads(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		p := stand(t, c, 0, copier())
		lead := p.nextLead(t)
		mustDrop(t, c, p.involves)
		began := time.Now()
		mustDo(t, lead.View(t.Context(), lead.Began(), func(*Tx) error { return nil }))
		if took := time.Since(began); took != 0 {
			t.Errorf("an empty view took %v", took)
		}
		err := lead.View(t.Context(), lead.Began(), func(tx *Tx) error {
			_, err := tx.Get("source/a")
			return err
		})
		if !errors.Is(err, kv.ErrUnavailable) {
			t.Errorf("a view that reads gave %v", err)
		}
	})
}

func TestALeadsViewIsNeverWrongOutsideTheWindow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{Store: kv.Config{Window: time.Second}})
		for _, key := range []string{"source/changed", "source/deleted", "source/same"} {
			setKey(t, c, key, "old")
		}
		lead := stand(t, c, 0, copier()).nextLead(t)
		setKey(t, c, "source/changed", "new")
		setKey(t, c, "source/added", "new")
		mustDo(t, c.Do(t.Context(), func(tx *Tx) error {
			tx.Delete("source/deleted")
			return nil
		}))
		reads := map[string]func(*Tx) (string, error){}
		wants := map[string]string{}
		for name, old := range map[string]string{"changed": "old", "deleted": "old", "same": "old", "added": ""} {
			wants["Get "+name], wants["Range "+name] = old, old
			reads["Get "+name] = func(tx *Tx) (string, error) {
				value, err := tx.Get("source/" + name)
				return string(value), err
			}
			reads["Range "+name] = func(tx *Tx) (string, error) {
				for item, err := range tx.Range(kv.Range{Prefix: "source/" + name}) {
					return string(item.Value), err
				}
				return "", nil
			}
		}
		outside := map[string]bool{}
		for second := range 40 { // long enough for the tombstone to be reclaimed
			for what, read := range reads {
				var got string
				err := lead.View(t.Context(), lead.Began(), func(tx *Tx) (err error) {
					got, err = read(tx)
					return err
				})
				outside[what] = errors.Is(err, kv.ErrOutsideWindow)
				if !outside[what] && (err != nil || got != wants[what]) {
					t.Fatalf("after %d s, %s gave %q, %v", second, what, got, err)
				}
			}
			time.Sleep(time.Second)
			setKey(t, c, "other", fmt.Sprint(second))
		}
		if !outside["Get deleted"] || !outside["Range deleted"] {
			t.Errorf("not staged: the reads outside the window are %v", outside)
		}
	})
}

// lagGauge returns the value of mulligan.job.lag for each job that has one.
func lagGauge(t *testing.T, reader sdkmetric.Reader) map[string]time.Duration {
	t.Helper()
	var collected metricdata.ResourceMetrics
	mustDo(t, reader.Collect(t.Context(), &collected))
	lags := map[string]time.Duration{}
	for _, scope := range collected.ScopeMetrics {
		for _, m := range scope.Metrics {
			if m.Name != "mulligan.job.lag" {
				continue
			}
			for _, point := range m.Data.(metricdata.Gauge[float64]).DataPoints {
				job, _ := point.Attributes.Value("job")
				lags[job.AsString()] = time.Duration(point.Value * float64(time.Second))
			}
		}
	}
	return lags
}

func TestLagIsTheAgeOfTheOldestWriteNotTakenIn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader := sdkmetric.NewManualReader()
		c := start(t, Config{
			Store:     kv.Config{Nodes: 5, Replicas: 2, Window: 30 * time.Second},
			Telemetry: Telemetry{MeterProvider: sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader))},
		})
		wantLag := func(when string, asOf hlc.Stamp, seconds time.Duration) {
			t.Helper()
			job := onlyJob(t, c)
			gauge, exported := lagGauge(t, reader)["copier"]
			for _, lag := range []time.Duration{job.Lag, gauge} {
				if !exported || job.AsOf != asOf || lag.Round(time.Second) != seconds*time.Second || seconds == 0 && lag != 0 {
					t.Errorf("%s, the job is %+v and the gauge has %v; want a lag of %d s", when, job, gauge, seconds)
				}
			}
		}
		p := stand(t, c, 0, copier())
		lead := p.nextLead(t)
		time.Sleep(3 * time.Second)
		wantLag("with no AsOf", hlc.Stamp{}, 3)

		lead.mustCommit(t, Step{AsOf: lead.Began()})
		setKey(t, c, "other", "1")
		time.Sleep(2 * time.Second)
		wantLag("with no write to its sources", lead.Began(), 0)

		var stamps []hlc.Stamp
		for i := range 6 {
			stamps = append(stamps, setKey(t, c, fmt.Sprint("source/", i), "1"))
			time.Sleep(time.Second)
		}
		wantLag("behind six writes", lead.Began(), 6)
		lead.mustCommit(t, Step{AsOf: stamps[3]})
		lead.mustCommit(t, setting("copy/a", "1"))
		time.Sleep(100 * time.Millisecond)
		wantLag("behind two writes", stamps[3], 2)

		for range 120 {
			time.Sleep(time.Second)
			setKey(t, c, "other", "2")
		}
		wantLag("outside the window", stamps[3], time.Since(stamps[3].Time.Wall()).Round(time.Second)/time.Second)

		p.leave(t)
		if lags := lagGauge(t, reader); len(lags) != 0 {
			t.Errorf("without a process, the gauge has %v", lags)
		}
	})
}
