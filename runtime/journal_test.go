package runtime

import (
	"errors"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/retrolog"
)

func TestOldCopyOfTheJournalIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{Store: kv.Config{Network: kv.Regional()}})
		lab, dir, old := labOf(c), storeOf(c).Dir().Journal(), t.TempDir()
		var stopped error
		storeOf(c).OnBreakdown(func(cause error) { stopped = cause })
		restart := func(meanwhile func() error) {
			mustDo(t, errors.Join(lab.KillCoordinator(), meanwhile(), lab.StartCoordinator()))
			time.Sleep(5 * time.Second)
		}
		mustRun(t, c, counter(5))
		restart(func() error { return os.CopyFS(old, os.DirFS(dir)) })
		mustDo(t, lab.StartNode(3))
		time.Sleep(5 * time.Second)
		mustRun(t, c, counter(5))

		restart(func() error { return errors.Join(os.RemoveAll(dir), os.CopyFS(dir, os.DirFS(old))) })
		for i := range 12 { // as a supervisor would, until its epoch is the later one
			if stopped == nil || !strings.Contains(stopped.Error(), "the journal is older than the nodes' data") {
				t.Fatalf("after %d restarts the coordinator said: %v", i, stopped)
			}
			stopped = nil
			restart(func() error { return nil })
		}
		mustDo(t, lab.KillNode(3)) // or it would join again
		restart(func() error { return os.RemoveAll(dir) })
		mustDo(t, lab.StartNode(3))
		mustRun(t, c, counter(5))
		wantValue(t, c, "n", "15")
		session := storeOf(c).Fabric().Connect(quorum.Config{}, nil)
		defer session.Close()
		if m := must(session.Coordinator(t.Context())).Membership; m.Read != 0b1111 || m.Version != 3 {
			t.Errorf("the rebuilt journal has the nodes %+v", m)
		}
	})
}

// The coordinator that was taken for lost is still about, and reaches a node that has restarted before its successor does.
func TestRestartedNodeIgnoresAReplacedCoordinator(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		lab := labOf(c)
		mustRun(t, c, counter(5))
		mustDo(t, errors.Join(lab.KillCoordinator(), os.RemoveAll(storeOf(c).Dir().Journal()), lab.StartCoordinator()))
		time.Sleep(5 * time.Second)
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
