package runtime

import (
	"errors"
	"os"
	"strconv"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
)

func TestBlindWriteReplacesInputFromAFastClock(t *testing.T) {
	for seed := range uint64(10) {
		synctest.Test(t, func(t *testing.T) {
			c := start(t, Config{Store: kv.Config{Network: kv.Network{Skew: time.Second}, Seed: seed}})
			store, _ := c.Store().Client(kv.ClientConfig{W: 3})
			if err := errors.Join(store.Put(t.Context(), "n", []byte("input")), store.Close()); err != nil {
				t.Fatal(err)
			}
			mustRun(t, c, one(func(tx *Tx) error { putInt(tx, "n", 7); return nil }))
			wantValue(t, c, "n", "7")
		})
	}
}

func TestStartUndoesWhatACrashLeftOpen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, crashed := kv.Config{Dir: t.TempDir(), Network: kv.Global()}, t.TempDir()
		c := start(t, Config{Store: store})
		mustRun(t, c, counter(1))
		var healed atomic.Bool
		mustDrop(t, c, func(_, _ transport.Addr, m transport.Message) bool {
			return m.Kind() == wire.KindReport && !healed.Load()
		})
		time.AfterFunc(2*time.Second, func() { // every replica has the write, and nobody has decided it
			synctest.Wait()
			if err := os.CopyFS(crashed, os.DirFS(store.Dir)); err != nil {
				t.Error(err)
			}
			healed.Store(true)
		})
		mustRun(t, c, counter(1))
		wantValue(t, c, "n", "2")

		store.Dir = crashed
		c = start(t, Config{Store: store})
		wantValue(t, c, "n", "1")
		archive := c.Store().Archive()
		defer archive.Close()
		if history := must(archive.History(t.Context(), "n")); len(history) != 2 || history[1].Fate != "undone" {
			t.Errorf("the crash was to leave one write open, and the history is %+v", history)
		}
		if all := rollbacksOf(t, c); len(all) != 1 || all[0].Predicate != "coordinator-restarted" {
			t.Errorf("rollbacks: %+v", all)
		}
	})
}

func TestStrayJoinsDoNoHarm(t *testing.T) {
	for name, delays := range map[string][]time.Duration{"repeated": {0, 500 * time.Millisecond}, "very late": {11 * time.Second}} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c := start(t, Config{})
				stage(t, c, netRule{what: "a join", delays: delays, matches: func(_, _ transport.Addr, m transport.Message) bool {
					return m.Kind() == wire.KindJoin
				}})
				job := one(increment)
				job.Clients = 1
				mustRun(t, c, job)
				time.Sleep(time.Minute)
				if all := rollbacksOf(t, c); len(all) > 0 {
					t.Errorf("a rollback for %s", all[0].Predicate)
				}
			})
		})
	}
}

func TestOnlyOneOfTwoJobsGetsAName(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		job := counter(3)
		job.Name = "twin"
		errs := make(chan error)
		for range 2 {
			go func() {
				_, err := c.Run(t.Context(), job)
				errs <- err
			}()
		}
		if err := errors.Join(<-errs, <-errs); !errors.Is(err, ErrJobExists) {
			t.Errorf("got %v", err)
		}
		wantValue(t, c, "n", strconv.Itoa(job.Tasks))
	})
}

func TestMonitoredJobOutlivesAnOutage(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		began := time.Now()
		drop(c, func(transport.Addr, transport.Addr, transport.Message) bool {
			return time.Since(began) > 1500*time.Millisecond && time.Since(began) < 10*time.Second
		})
		job := declared(counter(30))
		job.Mode, job.Run = Locked, slowIncrement
		if summary := mustRun(t, c, job); summary.Gaps == 0 {
			t.Error("the gap in monitoring went unreported")
		}
		wantValue(t, c, "n", "30")
	})
}

// The job's record is written, but the acknowledgements are lost for so long that the job plans again.
func TestNewJobDoesNotTakeItsOwnRecordForAnothers(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		clock := newScript()
		var first atomic.Pointer[hlc.Stamp] // of the record
		stage(t, c,
			lose("the acknowledgements", func(_, _ transport.Addr, m transport.Message) bool {
				return m.Kind() == wire.KindSynced && clock.between(0, 5.8)
			}),
			expectMessage("the record, written anew", func(_, _ transport.Addr, m transport.Message) bool {
				r, ok := m.(*wire.Request)
				if !ok || len(r.Final) == 0 {
					return false
				}
				stamp := r.Final[0].Version.Stamp
				first.CompareAndSwap(nil, &stamp)
				return stamp != *first.Load()
			}),
		)
		job := counter(3)
		job.Name = "new"
		mustRun(t, c, job)
		wantValue(t, c, "n", "3")
	})
}
