package runtime

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// These tests have replicas that differ over a deleted key: one has reclaimed it, and another has the tombstone or the value.

func heldBy(t *testing.T, c *Cluster, node int, key string) kv.Versions {
	return must(ask(t, c, node, wire.Request{Reads: []string{key}})).Values[0]
}

func wantGone(t *testing.T, c *Cluster) {
	t.Helper()
	const key = "k"
	if item := must(plainClient(t, c, kv.ClientConfig{R: 3}).Get(t.Context(), key)); item.Value != nil {
		t.Errorf("the deleted key %s is back with %q; the nodes have %d, %d and %d versions", key, item.Value,
			len(heldBy(t, c, 0, key)), len(heldBy(t, c, 1, key)), len(heldBy(t, c, 2, key)))
	}
}

// deleteUntilOnlyNode2HasTheTombstone restarts node 2, so that its janitor ticks at other times than the others'.
func deleteUntilOnlyNode2HasTheTombstone(t *testing.T, c *Cluster, client *kv.Client, key string) {
	t.Helper()
	epoch := script{time.Now().Truncate(time.Hour)} // virtual time begins on the hour, and so did the cluster
	epoch.until(2.4)
	mustDo(t, errors.Join(labOf(c).KillNode(2), labOf(c).StartNode(2)))
	mustDo(t, client.Put(t.Context(), key, []byte("1")))
	epoch.until(5.1)
	mustDo(t, client.Delete(t.Context(), key))
	for began := time.Now(); traces(t, c, key, 0, 1) > 0; time.Sleep(10 * time.Millisecond) {
		if time.Since(began) > time.Minute {
			t.Fatal("not staged: nothing was reclaimed")
		}
	}
	if traces(t, c, key, 2) == 0 {
		t.Fatal("not staged: node 2 has reclaimed too")
	}
}

func TestATombstoneThatOthersHaveReclaimedIsNoConflict(t *testing.T) {
	for name, network := range map[string]kv.Network{"local": {}, "regional": kv.Regional(), "global": kv.Global()} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c := start(t, Config{Store: kv.Config{Network: network, Window: time.Second}})
				deleteUntilOnlyNode2HasTheTombstone(t, c, plainClient(t, c, kv.ClientConfig{}), "n")
				attempts, began := 0, time.Now()
				err := c.Do(t.Context(), func(tx *Tx) error { attempts++; return increment(tx) })
				took := time.Since(began)
				if err != nil || attempts > 1 {
					var causes []string
					for _, r := range rollbacksOf(t, c) {
						causes = append(causes, r.Predicate)
					}
					t.Errorf("a transaction with no rival took %d attempts and %v, and ended with %v; rollbacks: %.200s", attempts, took, err, fmt.Sprint(causes))
				}
			})
		})
	}
}

// Node 2 fetches what it missed from node 0, whose clock is ahead.
func TestCatchingUpFetchesNoReclaimedValue(t *testing.T) {
	withShortWindow(t, func(t *testing.T, c *Cluster) {
		offsetClock(c, transport.Node(0), 30*time.Second)
		mustDo(t, plainClient(t, c, kv.ClientConfig{W: 3}).Put(t.Context(), "k", []byte("v")))
		mustDo(t, c.Do(t.Context(), func(tx *Tx) error { tx.Delete("k"); return nil }))
		time.Sleep(reclaiming)
		if traces(t, c, "k", 0, 1, 2) > 0 {
			t.Fatal("not staged: the tombstone is still there")
		}
		mustDo(t, storeOf(c).StopNode(2))
		wantAbsent(t, c, 2)
		mustDo(t, labOf(c).StartNode(2))
		time.Sleep(reclaiming)
		wantGone(t, c)
	})
}

func TestATornLogBringsNoDeletedKeyBack(t *testing.T) {
	long(t)
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{Store: kv.Config{Network: kv.Regional(), Window: 10 * time.Second}})
		mustDo(t, c.Do(t.Context(), func(tx *Tx) error { tx.Put("k", []byte("v")); return nil }))
		time.Sleep(time.Second)
		tear := markTail(c, 2)
		mustDo(t, c.Do(t.Context(), func(tx *Tx) error { tx.Delete("k"); return nil }))
		time.Sleep(reclaiming)
		mustDo(t, errors.Join(labOf(c).KillNode(2), tear(), labOf(c).StartNode(2)))
		time.Sleep(reclaiming)
		wantGone(t, c)
	})
}

func TestAnOldDiskBringsNoDeletedKeyBack(t *testing.T) {
	stops := map[string]func(*Cluster) error{
		"after an absence": func(c *Cluster) error { return storeOf(c).StopNode(2) },
		"at once":          func(c *Cluster) error { return labOf(c).KillNode(2) },
	}
	for name, stop := range stops {
		t.Run(name, func(t *testing.T) {
			withShortWindow(t, func(t *testing.T, c *Cluster) {
				lab, dir, backup := labOf(c), storeOf(c).Dir().Node(2), t.TempDir()
				client := plainClient(t, c, kv.ClientConfig{})
				mustDo(t, c.Do(t.Context(), func(tx *Tx) error { tx.Put("k", []byte("v")); tx.Put("kept", []byte("v")); return nil }))
				mustDo(t, client.Put(t.Context(), "again", []byte("old")))
				time.Sleep(time.Second)
				mustDo(t, errors.Join(lab.KillNode(2), os.CopyFS(backup, os.DirFS(dir)), lab.StartNode(2)))
				mustDo(t, c.Do(t.Context(), func(tx *Tx) error { tx.Delete("k"); return nil }))
				mustDo(t, client.Delete(t.Context(), "again"))
				for range 4 { // these push the deletions out of the logs
					time.Sleep(reclaiming / 4)
					mustDo(t, c.Do(t.Context(), increment))
				}
				if traces(t, c, "k", 0, 1, 2)+traces(t, c, "again", 0, 1, 2) > 0 {
					t.Fatal("not staged: a tombstone is still there")
				}
				mustDo(t, plainClient(t, c, kv.ClientConfig{}).Put(t.Context(), "again", []byte("new")))
				mustDo(t, errors.Join(stop(c), os.RemoveAll(dir), os.CopyFS(dir, os.DirFS(backup)), lab.StartNode(2)))
				time.Sleep(5 * time.Second)
				wantGone(t, c)
				if kept, again := heldBy(t, c, 2, "kept"), heldBy(t, c, 2, "again"); len(kept) != 1 || len(again) != 1 || string(again[0].Value) != "new" {
					t.Errorf("node 2 has %v for a key that was kept, and %v for one that was written again", kept, again)
				}
			})
		})
	}
}

// The first release had no reconciler, so its replicas can differ while no file says so. Node 2 has missed a deletion and a put.
func TestReplicasOfTheFirstReleaseAreReconciledBeforeReclaiming(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cfg := Config{Store: kv.Config{Dir: t.TempDir(), Network: kv.Regional(), Window: time.Second, NoSync: true}}
		old := must(Start(cfg))
		client := must(old.Store().Client(kv.ClientConfig{}))
		mustDo(t, client.Put(t.Context(), "k", []byte("v")))
		time.Sleep(100 * time.Millisecond)
		drop(old, func(_, to transport.Addr, m transport.Message) bool {
			_, offer := m.(*wire.Offer)
			_, detour := m.(*wire.Detour)
			return offer || detour || to == transport.Node(2) && m.Kind() == wire.KindRequest
		})
		mustDo(t, errors.Join(client.Delete(t.Context(), "k"), client.Put(t.Context(), "n", []byte("1"))))
		_ = client.Close() // node 2 lacks the writes
		dir := storeOf(old).Dir()
		mustDo(t, old.Close())
		for node := range 3 {
			mustDo(t, os.RemoveAll(filepath.Join(dir.Node(node), "unreconciled")))
			mustDo(t, os.RemoveAll(filepath.Join(dir.Node(node), "swept.json")))
		}
		wantReconciled(t, start(t, cfg))
	})
}

func wantReconciled(t *testing.T, c *Cluster) {
	time.Sleep(reclaiming)
	wantGone(t, c)
	must(plainClient(t, c, kv.ClientConfig{R: 3}).Get(t.Context(), "n"))
	time.Sleep(time.Second)
	if traces(t, c, "n", 2) == 0 {
		t.Error("a read of all replicas does not repair n on node 2")
	}
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	attempts := 0
	if err := c.Do(ctx, func(tx *Tx) error { attempts++; return increment(tx) }); err != nil || attempts > 1 {
		t.Errorf("a transaction on n took %d attempts, and ended with %v", attempts, err)
	}
}

// A node gives keys up, they are deleted and reclaimed, and the node gains them again.
func TestASnapshotShowsNoValueThatWasGivenUp(t *testing.T) {
	withShortWindow(t, func(t *testing.T, c *Cluster) {
		client, writes := plainClient(t, c, kv.ClientConfig{}), someKeys()
		mustDo(t, client.Put(t.Context(), "first", nil)) // so that the log has no summary just after the next write
		mustDo(t, client.Write(t.Context(), writes...))
		time.Sleep(3 * time.Second)
		mustDo(t, labOf(c).StartNode(3))
		time.Sleep(5 * time.Second)
		wantNodes(t, c, 0b1111)
		for _, w := range writes {
			mustDo(t, client.Delete(t.Context(), w.Key))
		}
		time.Sleep(reclaiming)
		removeNode(t, c, 3)
		time.Sleep(5 * time.Second)
		wantNodes(t, c, 0b0111)
		if n := countPresent(t, c, "some/"); n > 0 {
			t.Fatalf("%d keys are present", n)
		}
		archive := c.Store().Archive()
		defer archive.Close()
		empty := must(archive.Latest(t.Context()))
		mustDo(t, client.Write(t.Context(), writes...))
		time.Sleep(100 * time.Millisecond)
		n := 0
		for _, err := range empty.Scan(t.Context(), "some/") {
			mustDo(t, err)
			n++
		}
		if v, err := empty.Verify(t.Context()); n > 0 || err != nil || v.Differing > 0 {
			t.Errorf("a snapshot of an empty store has %d keys, and Verify gives %+v, %v", n, v, err)
		}
	})
}

// valuesIn returns the keys under k that a snapshot has, with their values.
func valuesIn(t *testing.T, s *kv.Snapshot) map[string]string {
	t.Helper()
	values := map[string]string{}
	for item, err := range s.Scan(t.Context(), "k") {
		mustDo(t, err)
		values[item.Key] = string(item.Value)
	}
	return values
}

// wantReclaimed checks that none of the nodes has a trace of the key k.
func wantReclaimed(t *testing.T, c *Cluster) {
	t.Helper()
	if traces(t, c, "k", 0, 1, 2) > 0 {
		t.Fatal("not staged: the tombstone is still there")
	}
}

// The put comes from another client than the deletion, so only its vector clock could replace node 2's tombstone.
func TestReplicasAgreeOnAnotherClientsPutBetweenTwoReclaims(t *testing.T) {
	withShortWindow(t, func(t *testing.T, c *Cluster) {
		deleteUntilOnlyNode2HasTheTombstone(t, c, plainClient(t, c, kv.ClientConfig{}), "k")
		mustDo(t, plainClient(t, c, kv.ClientConfig{R: 1}).Put(t.Context(), "k", []byte("new")))
		all := plainClient(t, c, kv.ClientConfig{R: 3})
		for range 3 {
			time.Sleep(reclaiming)
			must(all.Get(t.Context(), "k")) // a read repair
		}
		if a, b := heldBy(t, c, 0, "k"), heldBy(t, c, 2, "k"); !a.Same(b) {
			t.Errorf("node 0 has %d versions and node 2 has %d", len(a), len(b))
		}
		archive := c.Store().Archive()
		defer archive.Close()
		if v := must(must(archive.Latest(t.Context())).Verify(t.Context())); v.Differing > 0 {
			t.Errorf("Verify gives %+v", v)
		}
	})
}

// Node 2's full copy removes the value of k, but its log still has the write of that value.
func TestASnapshotShowsNoValueThatAFullCopyRemoved(t *testing.T) {
	long(t)
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{Store: kv.Config{Network: kv.Regional(), Window: 10 * time.Second}})
		client := plainClient(t, c, kv.ClientConfig{W: 3})
		mustDo(t, client.Put(t.Context(), "first", nil)) // so that the log has no summary just after the next write
		mustDo(t, client.Put(t.Context(), "k", []byte("deleted")))
		time.Sleep(time.Second)
		tear := markTail(c, 2)
		mustDo(t, client.Delete(t.Context(), "k"))
		time.Sleep(reclaiming)
		wantReclaimed(t, c)
		mustDo(t, errors.Join(labOf(c).KillNode(2), tear(), labOf(c).StartNode(2)))
		time.Sleep(5 * time.Second)
		wantReclaimed(t, c)

		archive := c.Store().Archive()
		defer archive.Close()
		before := must(archive.Latest(t.Context()))
		if values := valuesIn(t, before); len(values) > 0 {
			t.Fatalf("not staged: the snapshot has %v from the start", values)
		}
		mustDo(t, client.Put(t.Context(), "k", []byte("new")))
		time.Sleep(2 * time.Second)
		if values := valuesIn(t, before); len(values) > 0 {
			t.Errorf("a snapshot from between the deletion and the next put has %v", values)
		}
	})
}

// The copy of the journal has the latest epoch and horizon, and lacks only the seal and the floor.
func TestAnOldJournalDoesNotLowerTheFloor(t *testing.T) {
	withShortWindow(t, func(t *testing.T, c *Cluster) {
		client := plainClient(t, c, kv.ClientConfig{})
		mustDo(t, client.Put(t.Context(), "k", []byte("v")))
		late := wire.Request{Final: []retrolog.Change{{Key: "k", Version: must(client.Get(t.Context(), "k")).Versions[0]}}}
		mustDo(t, c.Do(t.Context(), func(tx *Tx) error { tx.Delete("k"); return nil }))
		time.Sleep(8 * time.Second)
		old := backup{t, c, storeOf(c).Dir().Journal(), t.TempDir()}
		mustDo(t, os.CopyFS(old.copy, os.DirFS(old.dir)))
		time.Sleep(reclaiming)
		wantReclaimed(t, c)
		if _, err := ask(t, c, 0, late); !errors.Is(err, kv.ErrTooOld) {
			t.Fatalf("not staged: the late write is answered with %v", err)
		}

		old.putBack(func() error { return nil })
		if _, err := ask(t, c, 0, late); !errors.Is(err, kv.ErrTooOld) {
			t.Errorf("the late write is answered with %v", err)
		}
		wantGone(t, c)
	})
}

// A client may choose a larger N than the cluster's, and so leaves copies on nodes that get no other client's deletion.
func TestAWriteWithALargerNDoesNotComeBack(t *testing.T) {
	long(t)
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{Store: kv.Config{Nodes: 5, Replicas: 3, Network: kv.Regional(), Window: time.Second}})
		wide := must(c.Store().Client(kv.ClientConfig{N: 5, W: 5}))
		mustDo(t, errors.Join(wide.Put(t.Context(), "k", []byte("v")), wide.Close()))
		mustDo(t, plainClient(t, c, kv.ClientConfig{}).Delete(t.Context(), "k"))
		archive := c.Store().Archive()
		defer archive.Close()
		time.Sleep(time.Second)
		if values := valuesIn(t, must(archive.Latest(t.Context()))); len(values) > 0 || countPresent(t, c, "k") > 0 {
			t.Fatal("not staged: the key was never gone")
		}
		time.Sleep(reclaiming)
		if values, n := valuesIn(t, must(archive.Latest(t.Context()))), countPresent(t, c, "k"); len(values) > 0 || n > 0 {
			t.Errorf("the deleted key is back: the latest snapshot has %v, and a scan finds %d keys", values, n)
		}
	})
}

// backUpNode2 copies node 2's disk. The function returned kills the node, and starts it on that copy.
func backUpNode2(t *testing.T, c *Cluster) (putBack func() error) {
	lab, dir, backup := labOf(c), storeOf(c).Dir().Node(2), t.TempDir()
	mustDo(t, errors.Join(lab.KillNode(2), os.CopyFS(backup, os.DirFS(dir)), lab.StartNode(2)))
	time.Sleep(time.Second)
	return func() error {
		return errors.Join(lab.KillNode(2), os.RemoveAll(dir), os.CopyFS(dir, os.DirFS(backup)), lab.StartNode(2))
	}
}

// A coordinator that has just started sends its memo and its horizon before it has heard where a node stands.
func TestAnOldDiskBringsNoDeletedKeyBackUnderANewCoordinator(t *testing.T) {
	withShortWindow(t, func(t *testing.T, c *Cluster) {
		client := plainClient(t, c, kv.ClientConfig{W: 3})
		mustDo(t, client.Put(t.Context(), "k", []byte("v")))
		time.Sleep(3 * time.Second)
		putBack := backUpNode2(t, c)
		mustDo(t, errors.Join(client.Delete(t.Context(), "k"), client.Put(t.Context(), "live", []byte("v"))))
		mustDo(t, client.Delete(t.Context(), "last")) // this takes the floor past the put
		time.Sleep(reclaiming)
		wantReclaimed(t, c)
		restartCoordinator(t, c, putBack)
		time.Sleep(reclaiming)
		wantGone(t, c)
		must(plainClient(t, c, kv.ClientConfig{R: 3}).Get(t.Context(), "live")) // a read repair
		time.Sleep(time.Second)
		if traces(t, c, "live", 2) == 0 {
			t.Error("node 2 serves without a live key, and a read of all replicas does not repair it")
		}
	})
}

// The old disk is put back while the peers still have the tombstone, so its horizon is not below the floor.
func TestADiskFromJustBeforeADeletionBringsNoKeyBack(t *testing.T) {
	withShortWindow(t, func(t *testing.T, c *Cluster) {
		client := plainClient(t, c, kv.ClientConfig{W: 3})
		mustDo(t, client.Put(t.Context(), "k", []byte("v")))
		time.Sleep(3 * time.Second)
		putBack := backUpNode2(t, c)
		mustDo(t, client.Delete(t.Context(), "k"))
		time.Sleep(5 * time.Second)
		if traces(t, c, "k", 0, 1, 2) != 3 {
			t.Fatal("not staged: a tombstone has been reclaimed already")
		}
		mustDo(t, putBack())
		time.Sleep(reclaiming)
		wantGone(t, c)
	})
}

// A reclaimed deletion leaves nothing to copy, so a copy alone does not show that its keys changed as late as that.
func TestACopiedWindowBeginsAfterTheReclaimedDeletions(t *testing.T) {
	copies := map[string]func(t *testing.T, c *Cluster, backup string) (node int){
		"an old disk": func(t *testing.T, c *Cluster, backup string) int {
			dir := storeOf(c).Dir().Node(2)
			mustDo(t, errors.Join(storeOf(c).StopNode(2), os.RemoveAll(dir), os.CopyFS(dir, os.DirFS(backup)), labOf(c).StartNode(2)))
			return 2
		},
		"a new disk": func(t *testing.T, c *Cluster, _ string) int {
			mustDo(t, errors.Join(storeOf(c).StopNode(2), os.RemoveAll(storeOf(c).Dir().Node(2)), labOf(c).StartNode(2)))
			return 2
		},
		"a new node": func(t *testing.T, c *Cluster, _ string) int {
			mustDo(t, labOf(c).StartNode(3))
			return 3
		},
	}
	for name, makeCopy := range copies {
		t.Run(name, func(t *testing.T) {
			withShortWindow(t, func(t *testing.T, c *Cluster) {
				backup := t.TempDir()
				mustDo(t, c.Do(t.Context(), func(tx *Tx) error { tx.Put("k", []byte("v")); tx.Put("kept", []byte("v")); return nil }))
				time.Sleep(time.Second)
				mustDo(t, errors.Join(labOf(c).KillNode(2), os.CopyFS(backup, os.DirFS(storeOf(c).Dir().Node(2))), labOf(c).StartNode(2)))
				time.Sleep(time.Second)
				hadValue := hlc.FromWall(time.Now())
				time.Sleep(time.Second)
				mustDo(t, c.Do(t.Context(), func(tx *Tx) error { tx.Delete("k"); return nil }))
				time.Sleep(reclaiming)
				wantReclaimed(t, c)

				node := makeCopy(t, c, backup)
				time.Sleep(10 * time.Second)
				standing := must(askServer(t, c, transport.Node(node), func(id uint64) transport.Message { return &wire.Admin{ID: id} })).Standing
				if standing.Behind || standing.Extent.Start.At == 0 {
					t.Fatalf("not staged: node %d has made no copy: %+v", node, standing)
				}
				if start := standing.Extent.Start.Stamp; start.Time <= hadValue {
					t.Errorf("node %d offers snapshots from %v on, but cannot show the value that k had at %v", node, start, hadValue)
				}
			})
		})
	}
}
