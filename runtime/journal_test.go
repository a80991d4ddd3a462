package runtime

import (
	"errors"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/coordinator"
)

// restartCoordinator calls meanwhile while the coordinator is down.
func restartCoordinator(t *testing.T, c *Cluster, meanwhile func() error) {
	t.Helper()
	mustDo(t, errors.Join(labOf(c).KillCoordinator(), meanwhile(), labOf(c).StartCoordinator()))
	time.Sleep(5 * time.Second)
}

// A backup is a copy of the journal.
type backup struct {
	t         *testing.T
	c         *Cluster
	dir, copy string
}

// backUpJournal commits one increment first. The nodes that it kills hear of nothing after the copy.
func backUpJournal(t *testing.T, c *Cluster, kill ...int) backup {
	b := backup{t, c, storeOf(c).Dir().Journal(), t.TempDir()}
	mustRun(t, c, one(increment))
	time.Sleep(time.Second)
	restartCoordinator(t, c, func() error {
		for _, node := range kill {
			mustDo(t, labOf(c).KillNode(node))
		}
		return os.CopyFS(b.copy, os.DirFS(b.dir))
	})
	return b
}

func (b backup) copyBack() error {
	return errors.Join(os.RemoveAll(b.dir), os.CopyFS(b.dir, os.DirFS(b.copy)))
}

// putBack requires a refusal however often a supervisor tries, and then does as that says.
func (b backup) putBack(meanwhile func() error) {
	stopped := make(chan error, 1)
	storeOf(b.c).OnBreakdown(func(cause error) { stopped <- cause })
	restartCoordinator(b.t, b.c, func() error { return errors.Join(b.copyBack(), meanwhile()) })
	for i := range 12 {
		if i > 0 {
			restartCoordinator(b.t, b.c, func() error { return nil })
		}
		if len(stopped) == 0 {
			b.t.Fatalf("after %d restarts the coordinator goes on", i)
		} else if cause := <-stopped; !errors.Is(cause, coordinator.ErrJournalBehind) {
			b.t.Fatal(cause)
		}
	}
	restartCoordinator(b.t, b.c, func() error { return os.RemoveAll(b.dir) })
}

// Node 2 has not passed the old journal's mark, and by that journal was never absent. The others are slow to be heard, or empty.
func TestOldJournalDoesNotHideThatANodeWasAbsent(t *testing.T) {
	for _, wiped := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			c := start(t, Config{Store: kv.Config{Network: kv.Regional()}})
			lab, old := labOf(c), backUpJournal(t, c, 2)
			mustRun(t, c, one(increment))
			time.Sleep(time.Second)
			wantAbsent(t, c, 2)

			clock := newScript()
			mustDrop(t, c, func(from, _ transport.Addr, _ transport.Message) bool {
				return clock.between(0, 2) && (from == transport.Node(1) || from == transport.Node(0) && !wiped)
			})
			old.putBack(func() (err error) {
				if wiped {
					err = errors.Join(lab.KillNode(0), os.RemoveAll(storeOf(c).Dir().Node(0)), lab.StartNode(0))
				}
				return errors.Join(err, lab.StartNode(2))
			})
			mustRun(t, as(c, quorum.Process{Region: new(2)}), one(increment))
			time.Sleep(time.Second)
			wantValue(t, c, "n", "3")
		})
	}
}

// Only node 2 is up, so the coordinator cannot tell that its journal is old.
func TestUnconfirmedJournalVouchesForNoReplica(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{Store: kv.Config{Network: kv.Regional()}})
		lab, old := labOf(c), backUpJournal(t, c, 2)
		mustRun(t, c, one(increment))
		wantAbsent(t, c, 2)
		restartCoordinator(t, c, func() error { return errors.Join(old.copyBack(), lab.KillNode(0), lab.KillNode(1), lab.StartNode(2)) })
		reader := must(c.Reader(t.Context()))
		defer reader.Close()
		if item, err := reader.Get(t.Context(), "n"); !errors.Is(err, kv.ErrUnavailable) {
			t.Errorf("a reader of all that is committed has n = %q, %v", item.Value, err)
		}
	})
}

func TestOldJournalDoesNotReturnByWayOfAnEmptyNode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{Store: kv.Config{Network: kv.Regional()}})
		lab, old := labOf(c), backUpJournal(t, c)
		mustDo(t, lab.StartNode(3))
		time.Sleep(5 * time.Second)
		mustRun(t, c, one(increment))
		wantNodes(t, c, 0b1111)

		drop(c, func(_, _ transport.Addr, m transport.Message) bool { return m.Kind() == wire.KindEnlist }) // or node 3 would join again
		old.putBack(func() error {
			return errors.Join(lab.KillNode(2), os.RemoveAll(storeOf(c).Dir().Node(2)), lab.StartNode(2))
		})
		session := storeOf(c).Fabric().Connect(quorum.Config{}, nil)
		defer session.Close()
		if m := must(session.Coordinator(t.Context())).Membership; m == nil || m.Read != 0b1111 || m.Version != 3 {
			t.Errorf("the rebuilt journal has the nodes %+v", m)
		}
		wantValue(t, c, "n", "2")
	})
}

func TestJournalFromBeforeEveryNodeWasReplacedIsRefused(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		lab, old := labOf(c), backUpJournal(t, c)
		for node := range 3 {
			mustDo(t, lab.StartNode(node+3))
			time.Sleep(3 * time.Second)
			removeNode(t, c, node)
			time.Sleep(3 * time.Second)
			mustDo(t, lab.KillNode(node))
		}
		old.putBack(func() error { return nil })
		mustRun(t, c, one(increment))
		wantValue(t, c, "n", "2")
	})
}

// The coordinator that was taken for lost is still about, and reaches a node that has restarted before its successor does.
func TestRestartedNodeIgnoresAReplacedCoordinator(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		lab := labOf(c)
		mustRun(t, c, counter(5))
		// The node has the successor's epoch from the recall alone, and from no memo.
		stage(t, c,
			lose("the successor's decisions", func(from, _ transport.Addr, m transport.Message) bool {
				return from == transport.Coordinator && m.Kind() == wire.KindDecision
			}),
			expectMessage("node 1's answer to the recall", func(from, _ transport.Addr, m transport.Message) bool {
				return from == transport.Node(1) && m.Kind() == wire.KindRecollection
			}),
		)
		restartCoordinator(t, c, func() error { return os.RemoveAll(storeOf(c).Dir().Journal()) })
		mustDo(t, errors.Join(lab.KillCoordinator(), lab.KillNode(1), lab.StartNode(1)))

		session := storeOf(c).Fabric().Connect(quorum.Config{}, nil)
		defer session.Close()
		mark := func() retrolog.Mark {
			return must(session.Ask(t.Context(), transport.Node(1), func(id uint64) transport.Message { return &wire.Status{ID: id} })).Standing.Mark
		}
		before := mark()
		session.Link.Send(transport.Node(1), &wire.Decision{Epoch: 1, Mark: retrolog.Mark{Rollback: before.Rollback, Horizon: hlc.EndOf(hlc.FromWall(time.Now()))}})
		time.Sleep(time.Second)
		if after := mark(); after != before {
			t.Errorf("the node went from %v to %v", before, after)
		}
	})
}
