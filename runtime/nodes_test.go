package runtime

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/retrolog"
)

func mustDo(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestJobsCommitWithoutANodeAndItCatchesUp(t *testing.T) {
	for name, harm := range map[string]func(dir string) error{"intact": func(string) error { return nil }, "disk lost": os.RemoveAll} {
		t.Run(name, func(t *testing.T) {
			onGlobal(t, func(t *testing.T, c *Cluster) {
				dir := storeOf(c).Dir()
				mustRun(t, c, counter(5))
				mustDo(t, errors.Join(labOf(c).KillNode(1), harm(dir.Node(1))))
				if summary := mustRun(t, c, counter(10)); summary.Rollbacks == 0 {
					t.Error("the node missed no rollback")
				}
				wantAbsent(t, c, 1)
				mustDo(t, labOf(c).StartNode(1))
				time.Sleep(5 * time.Second)
				contents(t, c)

				// It now stands in for another.
				mustDo(t, labOf(c).KillNode(0))
				mustRun(t, c, counter(5))
				wantAbsent(t, c, 0)
				mustDo(t, labOf(c).StartNode(0))
				time.Sleep(5 * time.Second)
				wantValue(t, c, "n", "20")
			})
		})
	}
}

// Node 1 has a write, and is cut off from the coordinator before the write is undone.
func TestUndoneWriteIsNeitherServedNorRepaired(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		var cutOff atomic.Bool
		mustDrop(t, c, func(from, to transport.Addr, m transport.Message) bool {
			if r, ok := m.(*wire.Request); ok && from.Region == 1 && len(r.Tentative) > 1 {
				cutOff.Store(true)
			}
			return cutOff.Load() && to == transport.Node(1) && (from == transport.Coordinator || m.Kind() == wire.KindWithdraw)
		})
		if summary := mustRun(t, c, lostUpdate(1)); summary.Rollbacks == 0 {
			t.Error("not staged: nothing was undone")
		}
		wantAbsent(t, c, 1)
		reader := must(c.Store().Client(kv.ClientConfig{Region: 1}))
		defer reader.Close()
		if item, err := reader.Get(t.Context(), "extra/0"); err != nil || item.Value != nil {
			t.Errorf("read %q, %v", item.Value, err)
		}
		drop(c, func(transport.Addr, transport.Addr, transport.Message) bool { return false })
		time.Sleep(5 * time.Second)
		wantValue(t, c, "extra/0", "")
	})
}

func bulky(tasks int) Job {
	return Job{Tasks: tasks, Run: func(tx *Tx, task int) error {
		tx.Put(fmt.Sprint("bulk/", task), bytes.Repeat([]byte{byte(task)}, 100_000))
		return nil
	}}
}

func TestNodeWhoseWritesFailIsDoneWithout(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		dir := storeOf(c).Dir()
		mustDo(t, os.RemoveAll(filepath.Join(dir.Node(1), "log"))) // so that no new segment can be made
		mustRun(t, c, bulky(30))
		wantAbsent(t, c, 1)
		reader := must(c.Store().Client(kv.ClientConfig{R: 3}))
		defer reader.Close()
		if _, err := reader.Get(t.Context(), "bulk/1"); err == nil || !strings.Contains(err.Error(), "node 1") {
			t.Errorf("a read from the broken node: %v", err)
		}
		_ = labOf(c).KillNode(1) // it cannot close cleanly either
	})
}

func TestFlippedBitIsNamedAndNeverServed(t *testing.T) {
	for name, pattern := range map[string]string{"log": "log/0*", "data": "data/*.sst"} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				cfg := Config{Store: kv.Config{Dir: t.TempDir(), Network: kv.Regional()}}
				c := start(t, cfg)
				mustRun(t, c, Job{Tasks: 400, Run: func(tx *Tx, task int) error { putInt(tx, fmt.Sprint(task), task); return nil }})
				mustDo(t, c.Close())
				node := filepath.Join(cfg.Store.Dir, "node-0")
				path := must(filepath.Glob(filepath.Join(node, pattern)))[0]
				data := must(os.ReadFile(path))
				data[len(data)/4] ^= 1
				mustDo(t, os.WriteFile(path, data, 0o644))

				c, err := Start(cfg)
				if err == nil {
					archive := c.Store().Archive()
					_, err = must(archive.Latest(t.Context())).Verify(t.Context())
					archive.Close()
					mustDo(t, c.Close())
				}
				if !errors.Is(err, retrolog.ErrCorrupt) || !strings.Contains(err.Error(), "node 0") {
					t.Fatalf("got %v", err)
				}

				mustDo(t, os.RemoveAll(node))
				c = start(t, cfg)
				time.Sleep(5 * time.Second)
				wantValue(t, c, "100", "100")
			})
		})
	}
}

func TestClockThatLeapsAheadLeavesOtherWindowsAlone(t *testing.T) {
	long(t)
	onGlobal(t, func(t *testing.T, c *Cluster) {
		var stamps []hlc.Stamp
		mustRun(t, c, tallied(3, &stamps))
		fabric := storeOf(c).Fabric()
		began := time.Now()
		fabric.Net.(*transport.Memory).SetClocks(func(a transport.Addr) time.Duration {
			if since := time.Since(began); (clientIn(1, a) || a == transport.Node(1)) && since > time.Second && since < 4*time.Second {
				return 8 * time.Hour
			}
			return 0
		})
		job := counter(6)
		job.Repeat = 6 * time.Second
		summary := mustRun(t, c, job)
		wantValue(t, c, "n", fmt.Sprint(3+summary.Tasks))

		archive := c.Store().Archive()
		defer archive.Close()
		if span := must(archive.Span(t.Context())); span.Through.Time.Wall().After(time.Now().Add(time.Minute)) && span.Horizon == span.Through {
			t.Errorf("the horizon has run off to %v", span.Horizon)
		}
		for item, err := range must(archive.At(t.Context(), stamps[0])).Scan(t.Context(), "n") {
			if string(item.Value) != "1" || err != nil {
				t.Errorf("the first task left %q, %v", item.Value, err)
			}
		}
		if !slices.ContainsFunc(rollbacksOf(t, c), func(r Rollback) bool { return r.Predicate == "clock-refused" }) {
			t.Error("no clock was refused")
		}
	})
}

func TestClientThatStallsAcrossARestoreChangesNothing(t *testing.T) {
	long(t)
	onGlobal(t, func(t *testing.T, c *Cluster) {
		mustRun(t, c, counter(3))
		archive := c.Store().Archive()
		defer archive.Close()
		target := must(archive.Latest(t.Context()))

		// The tasks read nothing, so every client keeps writing and none hands its tasks over.
		job := Job{Tasks: 6, Repeat: time.Hour, Run: func(tx *Tx, task int) error {
			time.Sleep(20 * time.Millisecond)
			putInt(tx, "n", 100+task)
			return nil
		}}
		ended := make(chan error)
		go func() {
			_, err := c.Run(t.Context(), job)
			ended <- err
		}()
		time.Sleep(time.Second)
		fabric := storeOf(c).Fabric()
		wakes, last := time.Now().Add(time.Minute), fabric.Net.NewClient(0).ID
		var stalled atomic.Bool
		fabric.Net.(*transport.Memory).SetFault(func(from, to transport.Addr, m transport.Message) []time.Duration {
			if from.Role == transport.RoleClient && from.Region == 2 && from.ID < last || to.Role == transport.RoleClient && to.Region == 2 && to.ID < last {
				if len(tentativeIn(m)) > 0 && time.Now().Before(wakes) {
					stalled.Store(true)
				}
				return []time.Duration{max(0, time.Until(wakes))}
			}
			return []time.Duration{0}
		})
		must(c.Restore(t.Context(), target))
		if !stalled.Load() || time.Now().After(wakes) {
			t.Errorf("not staged: a write was held up: %t; the restore ended %v before its release", stalled.Load(), time.Until(wakes))
		}
		if err := <-ended; !errors.Is(err, ErrRestored) {
			t.Errorf("the job ended with %v", err)
		}
		time.Sleep(2 * time.Minute)
		wantValue(t, c, "n", "3")
	})
}

func TestQuorumOfAllWaitsOutACatchUp(t *testing.T) {
	for _, mode := range []Mode{Optimistic, Sequential} {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			mustDo(t, labOf(c).KillNode(1))
			job := declared(counter(6))
			job.Mode, job.R, job.W = mode, 1, 3
			ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
			defer cancel()
			ended := launch(ctx, c, job)
			time.Sleep(5 * time.Second)
			wantRunning(t, ended)
			wantAbsent(t, c, 1)
			mustDo(t, labOf(c).StartNode(1))
			mustDo(t, (<-ended).err)
			wantValue(t, c, "n", "6")
		})
	}
}

func TestNodeThatIsCatchingUpKeepsNoSnapshot(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		dir := storeOf(c).Dir()
		mustRun(t, c, counter(2))
		mustDrop(t, c, func(_, _ transport.Addr, m transport.Message) bool { return refills(m) }) // so it cannot copy
		mustDo(t, errors.Join(labOf(c).KillNode(1), os.RemoveAll(dir.Node(1)), labOf(c).StartNode(1)))
		time.Sleep(time.Second)
		job := one(raise("x"))
		job.Rollback = Restart
		mustRun(t, c, job)
		wantCatchingUp(t, c, 1)
		for node, want := range []bool{true, false} {
			if kept := must(filepath.Glob(filepath.Join(dir.Node(node), "snapshots", "*"))); len(kept) > 0 != want {
				t.Errorf("node %d keeps %v", node, kept)
			}
		}
	})
}

// Node 1 is absent when node 0 restarts, with damage to the tail of its log that takes acknowledged entries along.
// Node 2 has everything throughout, and node 1 comes back intact.
func TestDamagedTailIsRefilledThoughANodeWasAbsent(t *testing.T) {
	for name, undone := range map[string]bool{"it held a write": false, "it held a rollback": true} {
		t.Run(name, func(t *testing.T) {
			onGlobal(t, func(t *testing.T, c *Cluster) {
				lab := labOf(c)
				mustRun(t, c, one(increment))
				mustDo(t, lab.KillNode(1))
				time.Sleep(10 * time.Second)
				wantAbsent(t, c, 1)
				tear := markTail(c, 0)
				job, want := one(increment), "3"
				if undone {
					job, want = interrupted(t, plainClient(t, c, kv.ClientConfig{}).Put), "1002"
				}
				mustRun(t, c, job)
				stage(t, c, expectMessage("node 0 saying that its log was torn", doubtsItsLog))
				mustDo(t, errors.Join(lab.KillNode(0), tear(), lab.StartNode(0)))
				time.Sleep(5 * time.Second)
				mustDo(t, lab.StartNode(1))
				time.Sleep(20 * time.Second)

				mustRun(t, c, one(increment))
				wantValue(t, c, "n", want)
			})
		})
	}
}

// Node 0 restarts twice before the coordinator hears of it, and the second time its log looks sound.
func TestDamagedTailIsRefilledAfterASecondRestart(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		lab := labOf(c)
		mustRun(t, c, one(increment))
		time.Sleep(time.Second)
		tear := markTail(c, 0)
		mustRun(t, c, one(increment))
		mustDo(t, errors.Join(lab.KillCoordinator(), lab.KillNode(0), tear(), lab.StartNode(0)))
		time.Sleep(time.Second)
		stage(t, c, expectMessage("node 0 still saying that its log was torn", doubtsItsLog))
		mustDo(t, errors.Join(lab.KillNode(0), lab.StartNode(0), lab.StartCoordinator()))
		time.Sleep(10 * time.Second)

		mustRun(t, c, one(increment))
		wantValue(t, c, "n", "3")
	})
}

// refills reports whether m may be a node's question for what it has missed.
func refills(m transport.Message) bool {
	admin, isAdmin := m.(*wire.Admin)
	return m.Kind() == wire.KindScan || isAdmin && admin.Missed != nil
}
