package runtime

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

func checkup(t *testing.T, c *Cluster) *wire.Standing {
	return must(askServer(t, c, transport.Coordinator, func(id uint64) transport.Message { return &wire.Status{ID: id, Checkup: true} })).Standing
}

// loseHost kills the servers of a region, and wipes their disks. It returns what starts them again, empty.
func loseHost(t *testing.T, c *Cluster, region int) (replace func()) {
	lab, dir := labOf(c), storeOf(c).Dir()
	mustDo(t, errors.Join(lab.KillNode(region), os.RemoveAll(dir.Node(region))))
	if region == 0 {
		mustDo(t, errors.Join(lab.KillCoordinator(), os.RemoveAll(dir.Journal())))
	}
	return func() {
		mustDo(t, lab.StartNode(region))
		if region == 0 {
			mustDo(t, lab.StartCoordinator())
		}
	}
}

// tearLog restarts a node with half a write at the end of its log.
func tearLog(t *testing.T, c *Cluster, node int) {
	mustDo(t, labOf(c).KillNode(node))
	tail := slices.Max(must(filepath.Glob(filepath.Join(storeOf(c).Dir().Node(node), "log", "0*"))))
	mustDo(t, errors.Join(os.WriteFile(tail, append(must(os.ReadFile(tail)), 200, 1, 7), 0o644), labOf(c).StartNode(node)))
}

// The coordinator's last words reach only some nodes, and then its host is lost.
func TestAcknowledgedCommitsSurviveTheCoordinatorsHost(t *testing.T) {
	for name, test := range map[string]struct {
		caller int
		deaf   quorum.Set
		told   bool
	}{
		"only its own node hears":         {0, 0b110, false},
		"only the caller's node hears":    {2, 0b011, true},
		"only a third party's node hears": {2, 0b101, true},
	} {
		t.Run(name, func(t *testing.T) {
			onGlobal(t, func(t *testing.T, c *Cluster) {
				site := warm(t, c)[test.caller]
				drop(c, func(from, to transport.Addr, _ transport.Message) bool {
					return from == transport.Coordinator && to.Role == transport.RoleNode && test.deaf.Has(int(to.ID))
				})
				soon, cancel := context.WithTimeout(t.Context(), time.Second)
				defer cancel()
				err := site.Do(soon, increment)
				if (err == nil) != test.told {
					t.Fatalf("the caller was told %v", err)
				}
				replace := loseHost(t, c, 0)
				netOf(c).SetFault(nil)
				replace()
				time.Sleep(20 * time.Second)
				if test.told {
					wantValue(t, c, "n", "1")
				} else {
					wantValue(t, c, "n", "")
				}
			})
		})
	}
}

func TestUncontendedDoTakesLittleMoreThanTheLongestRoundTrip(t *testing.T) {
	const limit = 163 * time.Millisecond * 5 / 4
	onGlobal(t, func(t *testing.T, c *Cluster) {
		for region, site := range warm(t, c) {
			for range 10 {
				began := time.Now()
				mustDo(t, site.Do(t.Context(), increment))
				if took := time.Since(began); took > limit {
					t.Errorf("from region %d it took %v of virtual time", region, took)
				}
				time.Sleep(37 * time.Millisecond)
			}
		}
	})
}

// stopCopies keeps every node from catching up, while the result is true.
func stopCopies(c *Cluster) *atomic.Bool {
	var stopped atomic.Bool
	stopped.Store(true)
	drop(c, func(_, _ transport.Addr, m transport.Message) bool {
		scan, isScan := m.(*wire.Scan)
		return refills(m) && (!isScan || scan.View != nil) && stopped.Load()
	})
	return &stopped
}

func TestTwoTornLogsOutliveTheThirdHost(t *testing.T) {
	for name, test := range map[string]struct {
		lost     int
		replaced bool
	}{
		"it is replaced":                      {2, true},
		"it never returns":                    {2, false},
		"it is replaced, and had the journal": {0, true},
	} {
		t.Run(name, func(t *testing.T) {
			onGlobal(t, func(t *testing.T, c *Cluster) {
				mustRun(t, c, counter(5))
				stopped, torn := stopCopies(c), 0b111&^quorum.Only(test.lost)
				for node := range torn.All() {
					tearLog(t, c, node)
				}
				time.Sleep(2 * time.Second)
				mustRun(t, c, counter(5))
				if unread := checkup(t, c).Roster.Unread; unread != uint64(torn) {
					t.Fatalf("the nodes that are catching up are %03b", unread)
				}
				replace := loseHost(t, c, test.lost)
				stopped.Store(false)
				if test.replaced {
					replace()
				}
				mustRun(t, c, counter(5))
				if !test.replaced {
					replace()
				}
				time.Sleep(20 * time.Second)
				wantValue(t, c, "n", "15")
			})
		})
	}
}

// Nodes 1 and 2 each miss some commits and are catching up on them, when the only node that has them is lost.
func TestRecoverGoesOnWithWhatIsLeft(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		lab := labOf(c)
		recoverIt := func(force bool) (*wire.Reply, error) {
			return askServer(t, c, transport.Coordinator, func(id uint64) transport.Message { return &wire.Recover{ID: id, Force: force} })
		}
		mustRun(t, c, one(raise("early")))
		if must(recoverIt(true)).Standing.Loss != nil {
			t.Error("a healthy cluster has a loss")
		}
		archive := c.Store().Archive()
		defer archive.Close()
		mustDo(t, archive.Keep(t.Context(), "kept", must(archive.Latest(t.Context()))))
		stopped := stopCopies(c)
		mustDo(t, lab.KillNode(1))
		mustRun(t, c, one(raise("on 0 and 2")))
		mustDo(t, lab.StartNode(1))
		time.Sleep(2 * time.Second)
		safe := checkup(t, c).Mark.Horizon
		mustDo(t, lab.KillNode(2))
		mustRun(t, c, one(raise("on 0 and 1")))
		mustDo(t, lab.StartNode(2))
		time.Sleep(2 * time.Second)
		loseHost(t, c, 0)()
		stopped.Store(false)
		time.Sleep(20 * time.Second)

		standing := checkup(t, c)
		if !standing.Behind || !slices.ContainsFunc(standing.Health.Holdups, func(h wire.Holdup) bool { return strings.Contains(h.Why, "cluster recover") }) {
			t.Fatalf("the coordinator says %+v", standing.Health)
		}
		loss := must(recoverIt(false)).Standing.Loss
		if loss == nil || loss.After != safe || !loss.Through.After(safe) || !loss.Whole[0].IsZero() || !loss.Whole[1].Before(safe) {
			t.Fatalf("node 2 is whole through %v, and the loss is %+v", safe, loss)
		}
		mustDo(t, lab.KillNode(1))
		time.Sleep(5 * time.Second)
		if _, err := recoverIt(true); err == nil || !strings.Contains(err.Error(), "node 1 is silent") {
			t.Fatalf("without node 1: %v", err)
		}
		mustDo(t, lab.StartNode(1))
		time.Sleep(5 * time.Second)
		must(recoverIt(true))
		time.Sleep(20 * time.Second)
		mustRun(t, c, one(raise("late")))
		for _, key := range []string{"early", "on 0 and 2", "on 0 and 1", "late"} {
			wantValue(t, c, key, "1")
		}
		if v := must(must(archive.Named(t.Context(), "kept")).Verify(t.Context())); v.Keys != 1 || v.Differing != 0 {
			t.Errorf("the named snapshot: %+v", v)
		}
	})
}

// A power cut tears all three logs. Only node 0's loses anything, and it is heard last.
func TestThreeTornLogsPoolWhatTheyHave(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		lab := labOf(c)
		mustRun(t, c, one(raise("founded")))
		time.Sleep(time.Second)
		tail := slices.Max(must(filepath.Glob(filepath.Join(storeOf(c).Dir().Node(0), "log", "0*"))))
		sound := must(os.Stat(tail)).Size()
		for range 3 {
			mustDo(t, c.Do(t.Context(), increment))
		}
		time.Sleep(time.Second)
		mustDo(t, errors.Join(lab.KillCoordinator(), lab.KillNode(0), os.Truncate(tail, sound+3)))
		tearLog(t, c, 1)
		tearLog(t, c, 2)
		mustDo(t, lab.StartCoordinator())
		time.Sleep(time.Second)
		if r := checkup(t, c).Roster; r.Unread != 0b110 || r.Absent != 0 {
			t.Fatalf("the roster is %+v", r)
		}
		mustDo(t, lab.StartNode(0))
		time.Sleep(20 * time.Second)
		if s := checkup(t, c); s.Roster.Unread != 0 || s.Behind {
			t.Fatalf("the cluster is not back: %+v", s)
		}
		wantValue(t, c, "n", "3")
		mustDo(t, c.Sites()[0].Do(t.Context(), increment))
		time.Sleep(time.Second)
		wantValue(t, c, "n", "4")
	})
}

// Node 2 alone has a commit, and restarts just after the operator has said to go on.
func TestNodeThatRestartsInARecoveryStillAddsItsData(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		lab := labOf(c)
		mustRun(t, c, one(raise("early")))
		stopped := stopCopies(c)
		mustDo(t, lab.KillNode(1))
		mustRun(t, c, one(raise("on 0 and 2")))
		mustDo(t, lab.StartNode(1))
		time.Sleep(2 * time.Second)
		mustDo(t, lab.KillNode(2))
		mustRun(t, c, one(raise("on 0 and 1")))
		mustDo(t, lab.StartNode(2))
		time.Sleep(2 * time.Second)
		loseHost(t, c, 0)()
		time.Sleep(20 * time.Second)
		force := func() *wire.Loss {
			return must(askServer(t, c, transport.Coordinator, func(id uint64) transport.Message { return &wire.Recover{ID: id, Force: true} })).Standing.Loss
		}
		if force() == nil {
			t.Fatal("there was nothing to recover from")
		}
		time.Sleep(500 * time.Millisecond)
		mustDo(t, errors.Join(lab.KillNode(2), lab.StartNode(2)))
		time.Sleep(time.Second)
		stopped.Store(false)
		time.Sleep(30 * time.Second)
		force() // in case it asks again
		time.Sleep(30 * time.Second)
		if s := checkup(t, c); s.Roster.Unread != 0 || s.Behind {
			t.Fatalf("the cluster is not back: %+v", s)
		}
		for _, key := range []string{"early", "on 0 and 2", "on 0 and 1"} {
			wantValue(t, c, key, "1")
		}
		archive := c.Store().Archive()
		defer archive.Close()
		if v := must(must(archive.Latest(t.Context())).Verify(t.Context())); v.Differing != 0 {
			t.Errorf("the replicas differ: %+v", v)
		}
	})
}

func TestThreeTornLogsOutliveOneHost(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		mustRun(t, c, counter(5))
		stopped := stopCopies(c)
		for node := range 3 {
			tearLog(t, c, node)
		}
		time.Sleep(time.Second)
		if r := checkup(t, c).Roster; r.Unread != 0b111 || r.Absent != 0 {
			t.Fatalf("the roster is %+v", r)
		}
		loseHost(t, c, 2)
		stopped.Store(false)
		time.Sleep(30 * time.Second)
		if s := checkup(t, c); s.Behind || s.Roster.Unread != 0b100 {
			t.Fatalf("the cluster is not back: %+v", s)
		}
		mustDo(t, c.Do(t.Context(), increment))
		wantValue(t, c, "n", "6")
	})
}
