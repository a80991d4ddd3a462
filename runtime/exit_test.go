package runtime

import (
	"errors"
	goruntime "runtime"
	"strings"
	"sync/atomic"
	"testing"
)

func wantExit(t *testing.T, err error) {
	t.Helper()
	if failure, ok := errors.AsType[*TaskError](err); !ok || !strings.Contains(err.Error(), "Goexit") || !strings.Contains(string(failure.Stack), "exit_test.go") {
		t.Errorf("got %v, want a TaskError with the stack of the exit", err)
	}
}

func TestGoexitFailsATaskAsAPanicDoes(t *testing.T) {
	for _, mode := range checkedModes {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			s, err := c.Run(t.Context(), Job{Tasks: 2, Options: Options{Clients: 1, Mode: mode}, Run: func(tx *Tx, task int) error {
				putInt(tx, "n", task)
				if task == 1 {
					goruntime.Goexit()
				}
				return nil
			}})
			wantExit(t, err)
			if s.Tasks != 1 {
				t.Errorf("%s: %d tasks committed", mode, s.Tasks)
			}
			wantValue(t, c, "n", "0")
		})
	}
}

func TestGoexitAfterAStaleReadIsOnlyARollback(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		var exits atomic.Int64
		mustRun(t, c, race(increment, func(tx *Tx) error {
			if n, err := getInt(tx); n == 0 && err == nil {
				exits.Add(1)
				goruntime.Goexit()
			}
			return increment(tx)
		}))
		if exits.Load() == 0 {
			t.Error("no attempt exited")
		}
		wantValue(t, c, "n", "2")
	})
}

func TestSessionGoesOnAfterGoexit(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		session := c.NewSession()
		exited := session.Go(t.Context(), func(tx *Tx) error {
			putInt(tx, "n", 100)
			goruntime.Goexit()
			return nil
		})
		mustDo(t, session.Go(t.Context(), increment).Wait(t.Context()))
		wantExit(t, exited.Wait(t.Context()))
		wantValue(t, c, "n", "1")
	})
}

func TestGoexitInAnEffectLosesNoOther(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		var called atomic.Int64
		run := func(tx *Tx) error {
			tx.AfterCommit(goruntime.Goexit)
			tx.AfterCommit(func() { called.Add(1) })
			return increment(tx)
		}
		mustDo(t, c.Do(t.Context(), run))
		mustRun(t, c, Job{Tasks: 20, Run: func(tx *Tx, _ int) error { return run(tx) }})
		if called.Load() != 21 {
			t.Errorf("%d of 21 effects were called", called.Load())
		}
	})
}

func TestGoexitInKeysFailsTheJob(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		job := counter(5)
		job.Keys = func(int) Keys {
			goruntime.Goexit()
			return Keys{}
		}
		if _, err := c.Run(t.Context(), job); err == nil || !strings.Contains(err.Error(), "Goexit") {
			t.Errorf("got %v", err)
		}
	})
}
