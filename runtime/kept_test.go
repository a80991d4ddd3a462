package runtime

import (
	"context"
	"errors"
	"fmt"
	"maps"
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
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A keeper is a cluster and its archive, whose errors fail the test.
type keeper struct {
	*Cluster
	t       *testing.T
	archive *kv.Archive
	lab     lab
}

const keeperKeys = 30

// withKeeper runs test on so many nodes with N=3, whose keys have all been set to "old".
func withKeeper(t *testing.T, nodes int, test func(*testing.T, keeper)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{Store: kv.Config{Nodes: nodes, Replicas: 3, Network: kv.Global()}})
		k := keeper{c, t, c.Store().Archive(), labOf(c)}
		defer k.archive.Close()
		k.set("old")
		test(t, k)
	})
}

func withKeepers(t *testing.T, test func(*testing.T, keeper)) {
	t.Helper()
	for _, nodes := range []int{3, 5} {
		t.Run(fmt.Sprint(nodes, " nodes"), func(t *testing.T) { withKeeper(t, nodes, test) })
	}
}

func settingAll(value string) Job {
	return Job{Name: value, Tasks: keeperKeys, Run: func(tx *Tx, task int) error {
		tx.Put(fmt.Sprint("k", task), []byte(value))
		return nil
	}}
}

func (k keeper) set(value string) {
	mustRun(k.t, k.Cluster, settingAll(value))
	time.Sleep(time.Second) // for every node to hear of the horizon
}

func (k keeper) latest() *kv.Snapshot           { return must(k.archive.Latest(k.t.Context())) }
func (k keeper) named(name string) *kv.Snapshot { return must(k.archive.Named(k.t.Context(), name)) }
func (k keeper) dir(node int) string            { return storeOf(k.Cluster).Dir().Node(node) }

func (k keeper) keep(name string, s *kv.Snapshot) {
	k.t.Helper()
	mustDo(k.t, k.archive.Keep(k.t.Context(), name, s))
}

func (k keeper) heal() {
	drop(k.Cluster, func(_, _ transport.Addr, _ transport.Message) bool { return false })
}

func (k keeper) replaceDisk(node int) {
	k.t.Helper()
	mustDo(k.t, errors.Join(k.lab.KillNode(node), os.RemoveAll(k.dir(node)), k.lab.StartNode(node)))
	time.Sleep(5 * time.Second)
}

func (k keeper) firstServes() bool {
	_, err := os.Stat(filepath.Join(k.dir(0), "whole"))
	return err == nil
}

// expect checks that every replica of s has value for every key.
func (k keeper) expect(s *kv.Snapshot, value string) {
	k.t.Helper()
	counts := map[string]int{}
	for item, err := range s.Scan(k.t.Context(), "") {
		counts[string(must(item, err).Value)]++
	}
	if v := must(s.Verify(k.t.Context())); v.Differing > 0 || !maps.Equal(counts, map[string]int{value: keeperKeys}) {
		k.t.Errorf("the values are %v, and the replicas differ on %v; want all %q", counts, v.Examples, value)
	}
}

// expectOn checks the snapshots on a node's disk, by how their names begin.
func (k keeper) expectOn(node int, want ...string) {
	k.t.Helper()
	entries, _ := os.ReadDir(filepath.Join(k.dir(node), "snapshots"))
	if !slices.EqualFunc(entries, want, func(e os.DirEntry, prefix string) bool { return strings.HasPrefix(e.Name(), prefix) }) {
		k.t.Errorf("node %d has %v, want %q", node, entries, want)
	}
}

func (k keeper) expectEverywhere(want ...string) {
	k.t.Helper()
	for node := range k.Store().Nodes() {
		k.expectOn(node, want...)
	}
}

func scansKept(m transport.Message) bool {
	scan, ok := m.(*wire.Scan)
	return ok && scan.View != nil && scan.View.Name != ""
}

func TestKeptSnapshotOutlivesEveryDisk(t *testing.T) {
	long(t)
	withKeepers(t, func(t *testing.T, k keeper) {
		k.keep("good", k.latest())
		k.set("new")
		for node := range k.Store().Nodes() {
			k.replaceDisk(node)
		}
		k.expectEverywhere("good")
		k.expect(k.named("good"), "old")

		must(k.Restore(t.Context(), k.named("good")))
		k.expect(k.latest(), "old")
		for value, want := range map[string]int{"old": keeperKeys, "new": 0} {
			job := settingAll(value)
			job.Resume = true
			if summary := mustRun(t, k.Cluster, job); summary.Earlier != want {
				t.Errorf("job %s had done %d tasks, want %d", value, summary.Earlier, want)
			}
		}
	})
}

func TestSnapshotIsCopiedIfItsKeepersCoverEveryKey(t *testing.T) {
	withKeepers(t, func(t *testing.T, k keeper) {
		k.keep("covered", k.latest())
		k.keep("partial", k.latest())
		for _, path := range []string{k.dir(1) + "/snapshots/covered", k.dir(1) + "/snapshots/partial", k.dir(2) + "/snapshots/partial"} {
			mustDo(t, os.RemoveAll(path))
		}
		k.replaceDisk(0)
		k.expectOn(0, "covered")
		k.expect(k.named("covered"), "old")
	})
}

func TestDamagedSnapshotDoesNotHoldUpACatchUp(t *testing.T) {
	long(t)
	for name, harm := range map[string]func(path string) error{
		"garbled": func(path string) error { return os.WriteFile(path, []byte("rubbish"), 0o644) },
		"missing": os.Remove,
	} {
		t.Run(name, func(t *testing.T) {
			withKeeper(t, 3, func(t *testing.T, k keeper) {
				for name, nodes := range map[string][]int{"lost": {1, 2}, "saved": {1}} {
					k.keep(name, k.latest())
					for _, node := range nodes {
						for _, path := range must(filepath.Glob(filepath.Join(k.dir(node), "snapshots", name, "MANIFEST*"))) {
							mustDo(t, harm(path))
						}
					}
				}
				k.replaceDisk(0)
				time.Sleep(5 * time.Second)
				if k.expectOn(0, "saved"); !k.firstServes() {
					t.Error("the node is still catching up")
				}
			})
		})
	}
}

func TestCatchUpWaitsForSnapshotsAndSurvivesAKill(t *testing.T) {
	withKeeper(t, 3, func(t *testing.T, k keeper) {
		k.keep("good", k.latest())
		mustDrop(t, k.Cluster, func(_, _ transport.Addr, m transport.Message) bool { return scansKept(m) })
		k.replaceDisk(0)
		time.Sleep(time.Minute)
		wantCatchingUp(t, k.Cluster, 0)
		began := time.Now()
		if mustDo(t, k.lab.KillNode(0)); k.firstServes() || time.Since(began) > 0 {
			t.Errorf("the node is whole: %t; it took %v to stop", k.firstServes(), time.Since(began))
		}
		k.heal()
		mustDo(t, k.lab.StartNode(0))
		time.Sleep(5 * time.Second)
		k.expectEverywhere("good")
		k.expect(k.named("good"), "old")
	})
}

// The peers are slow to hear of the drop, so the copy still has something to read.
func TestDropDuringACatchUpStands(t *testing.T) {
	withKeeper(t, 3, func(t *testing.T, k keeper) {
		k.keep("gone", k.latest())
		clock := newScript()
		stage(t, k.Cluster,
			lose("the copy of the snapshot", func(_, _ transport.Addr, m transport.Message) bool {
				return scansKept(m) && clock.between(0, 5.5)
			}),
			lose("the drop, on its way to the peers", func(_, to transport.Addr, m transport.Message) bool {
				admin, ok := m.(*wire.Admin)
				return ok && admin.Drop != "" && to != transport.Node(0) && clock.between(0, 7.5)
			}),
			expectMessage("the copy, going on after node 0 has heard of the drop", func(_, _ transport.Addr, m transport.Message) bool {
				return scansKept(m) && clock.between(5.5, 7.5)
			}),
		)
		k.replaceDisk(0)
		wantCatchingUp(t, k.Cluster, 0)
		mustDo(t, k.archive.Drop(t.Context(), "gone"))
		time.Sleep(5 * time.Second)
		if k.expectEverywhere(); !k.firstServes() {
			t.Error("the node is still catching up")
		}
	})
}

func TestMomentFromBeforeACatchUpIsKeptAndRestored(t *testing.T) {
	long(t)
	withKeepers(t, func(t *testing.T, k keeper) {
		then := k.latest().At()
		k.set("new")
		k.replaceDisk(1)
		old := must(k.archive.At(t.Context(), then))
		k.keep("then", old)
		k.expect(k.named("then"), "old")
		done := must(k.Restore(t.Context(), old))
		k.expect(k.latest(), "old")
		k.expect(k.named(done.Replaced), "new")
		k.expectEverywhere(done.Replaced, "then")
	})
}

func TestNodeStopsWhileItAdoptsOnRequest(t *testing.T) {
	withKeeper(t, 3, func(t *testing.T, k keeper) {
		then := k.latest().At()
		k.set("new")
		k.replaceDisk(1)
		mustDrop(t, k.Cluster, func(_, _ transport.Addr, m transport.Message) bool { return scansKept(m) })
		old, kept := must(k.archive.At(t.Context(), then)), make(chan error)
		go func() { kept <- k.archive.Keep(t.Context(), "then", old) }()
		time.Sleep(2 * time.Second)
		began := time.Now()
		if mustDo(t, k.lab.KillNode(1)); time.Since(began) > 0 {
			t.Errorf("it took %v to stop", time.Since(began))
		}
		if err := <-kept; !errors.Is(err, kv.ErrUnavailable) {
			t.Errorf("got %v", err)
		}
		k.expectEverywhere()
	})
}

func TestRestoreRefusesWhatOneNodeSaw(t *testing.T) {
	withKeeper(t, 5, func(t *testing.T, k keeper) {
		_, err := k.Restore(t.Context(), must(k.archive.AsSeen(t.Context(), 0, k.latest().At().Time)))
		if !errors.Is(err, kv.ErrInvalid) || !strings.Contains(err.Error(), "nothing was restored") {
			t.Errorf("got %v", err)
		}
		k.expect(k.latest(), "old")
		k.expectEverywhere()
	})
}

func TestInterruptedRestoreLeavesNoSnapshots(t *testing.T) {
	long(t)
	keeps := func(prefix string) func(transport.Message) bool {
		return func(m transport.Message) bool {
			admin, ok := m.(*wire.Admin)
			return ok && admin.Keep != nil && strings.HasPrefix(admin.Keep.Name, prefix)
		}
	}
	for step, reached := range map[string]func(transport.Message) bool{
		"keeping the present": keeps("before-restore-"),
		"pinning the target":  keeps(wire.PinPrefix),
		"reading":             scansKept,
		"writing":             func(m transport.Message) bool { r, ok := m.(*wire.Request); return ok && r.Writes() },
	} {
		t.Run(step, func(t *testing.T) {
			withKeeper(t, 3, func(t *testing.T, k keeper) {
				target := k.latest()
				k.set("new")
				ctx, cancel := context.WithCancel(t.Context())
				defer cancel()
				drop(k.Cluster, func(_, _ transport.Addr, m transport.Message) bool {
					if reached(m) {
						cancel()
					}
					return false
				})
				if _, err := k.Restore(ctx, target); !errors.Is(err, context.Canceled) || !strings.Contains(err.Error(), "did not commit") {
					t.Errorf("got %v", err)
				}
				k.expect(k.latest(), "new")
				k.expectEverywhere()
			})
		})
	}
}

func TestNextRestoreSweepsWhatASilentNodeKept(t *testing.T) {
	long(t)
	withKeepers(t, func(t *testing.T, k keeper) {
		target := k.latest()
		k.keep("target-of-mine", target)
		k.set("new")
		var silent atomic.Bool
		drop(k.Cluster, func(_, to transport.Addr, m transport.Message) bool {
			if scan, ok := m.(*wire.Scan); ok && wire.IsPin(scan.View.Name) {
				silent.Store(true)
			}
			return silent.Load() && to == transport.Node(2)
		})
		_, err := k.Restore(t.Context(), target)
		if err == nil || !strings.Contains(err.Error(), "did not commit") || !strings.Contains(err.Error(), "may remain") {
			t.Errorf("got %v", err)
		}
		k.heal()
		time.Sleep(10 * time.Second)
		if kept := must(k.archive.Span(t.Context())).Kept; len(kept) != 1 {
			t.Errorf("the snapshots are %+v, want only the user's", kept)
		}
		k.expectOn(2, "before-restore-", wire.PinPrefix, "target-of-mine")

		done := must(k.Restore(t.Context(), k.named("target-of-mine")))
		k.expect(k.latest(), "old")
		k.expectOn(2, "before-restore-", done.Replaced, "target-of-mine")
	})
}

// The restorer hears nothing from the coordinator once it has reported its attempt.
func TestRestoreInDoubtKeepsWhatItReplaced(t *testing.T) {
	withKeeper(t, 3, func(t *testing.T, k keeper) {
		target := k.latest()
		k.set("new")
		var reported atomic.Bool
		drop(k.Cluster, func(from, to transport.Addr, m transport.Message) bool {
			if r, ok := m.(*protocol.Report); ok && len(r.Attempts.Items) > 0 {
				reported.Store(true)
			}
			return reported.Load() && from == transport.Coordinator && to.Role == transport.RoleClient
		})
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
		defer cancel()
		done, err := k.Restore(ctx, target)
		if err == nil || !strings.Contains(err.Error(), "may or may not have committed") {
			t.Fatalf("got %v", err)
		}
		k.expect(k.named(done.Replaced), "new")
		k.expectEverywhere(done.Replaced)
	})
}

// The second call looks while only node 0 has the first's snapshot, and acts once the first has returned.
func TestKeepSparesASnapshotThatAnotherIsMaking(t *testing.T) {
	withKeeper(t, 3, func(t *testing.T, k keeper) {
		old := k.latest()
		k.set("new")
		recent, clock := k.latest(), newScript()
		stage(t, k.Cluster,
			lose("the order to keep, on its way to nodes 1 and 2", func(_, to transport.Addr, m transport.Message) bool {
				admin, ok := m.(*wire.Admin)
				return ok && admin.Keep != nil && to != transport.Node(0) && clock.between(0, 1)
			}),
			lose("an order to drop", func(_, _ transport.Addr, m transport.Message) bool {
				admin, ok := m.(*wire.Admin)
				return ok && admin.Drop != "" && clock.between(0, 3)
			}).ifAny(),
		)
		second := make(chan error)
		go func() {
			clock.until(0.6)
			k.expectOn(0, "mine")
			k.expectOn(1)
			second <- k.archive.Keep(t.Context(), "mine", recent)
		}()
		first := k.archive.Keep(t.Context(), "mine", old)
		switch second := <-second; {
		case first == nil && second == nil:
			t.Error("both calls kept a snapshot of one name")
			fallthrough
		case first == nil:
			k.expect(k.named("mine"), "old")
		case second == nil:
			k.expect(k.named("mine"), "new")
		}
	})
}

func TestNodeWithADamagedTailKeepsNoSnapshotWithHoles(t *testing.T) {
	withKeeper(t, 3, func(t *testing.T, k keeper) {
		tearUnheard(t, k.Cluster, func() {
			job := settingAll("new")
			job.Clients = 1
			mustRun(t, k.Cluster, job)
		})
		time.Sleep(300 * time.Millisecond) // it hears of the horizon
		k.keep("good", k.latest())
		time.Sleep(10 * time.Second)
		k.expect(k.named("good"), "new")
	})
}

// A plain write is stamped before the first snapshot's moment, and arrives after it is kept.
func TestKeepingANamedSnapshotCopiesIt(t *testing.T) {
	withKeepers(t, func(t *testing.T, k keeper) {
		clock, written := newScript(), make(chan error)
		stage(t, k.Cluster, delay("the plain write", 3*time.Second, func(_, _ transport.Addr, m transport.Message) bool {
			r, ok := m.(*wire.Request)
			return ok && len(r.Final) > 0
		}))
		plain := plainClient(t, k.Cluster, kv.ClientConfig{W: 3})
		go func() { written <- plain.Write(t.Context(), kv.Write{Key: "late", Value: []byte("late")}) }()
		clock.until(0.1)
		k.keep("first", must(k.archive.At(t.Context(), hlc.EndOf(hlc.FromWall(time.Now())))))
		if !clock.between(0, 3) {
			t.Error("not staged: the write arrived before the snapshot was kept")
		}
		mustDo(t, <-written)
		if late := must(plain.Get(t.Context(), "late")); late.Versions[0].Stamp.After(k.named("first").At()) {
			t.Error("not staged: the write is stamped after the snapshot's moment")
		}

		k.keep("second", k.named("first"))
		k.expect(k.named("first"), "old")
		mustDo(t, k.archive.Drop(t.Context(), "first"))
		k.expect(k.named("second"), "old")
	})
}
