package runtime

import (
	"context"
	"errors"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
)

// killJob has a job's process die with writes open, and returns how many of its tasks have committed.
func killJob(t *testing.T, c *Cluster) int {
	var own sync.Map
	ctx, kill := context.WithCancel(t.Context())
	ended := launch(ctx, as(c, quorum.Process{Opened: func(a transport.Addr) { own.Store(a, true) }}), marking(10_000, 20*time.Millisecond))
	time.Sleep(time.Second)
	wantRunning(t, ended)
	mustDrop(t, c, func(from, _ transport.Addr, _ transport.Message) bool {
		_, dead := own.Load(from)
		return dead
	})
	kill()
	<-ended
	time.Sleep(10 * time.Second)
	wantRollbackFor(t, c, "lease-expired")
	return countPresent(t, c, "mark/")
}

// bounce has a node stay down until it is absent, and requires it to catch up.
func bounce(t *testing.T, c *Cluster, node int) {
	t.Helper()
	fabric := storeOf(c).Fabric()
	mustDo(t, labOf(c).KillNode(node))
	time.Sleep(5 * time.Second)
	wantAbsent(t, c, node)
	mustDo(t, labOf(c).StartNode(node))
	time.Sleep(5 * time.Second)
	session := fabric.Connect(quorum.Config{}, nil)
	defer session.Close()
	if must(session.Coordinator(t.Context())).Roster.Unread != 0 {
		t.Fatalf("node %d has not caught up", node)
	}
}

func wantLatestKeys(t *testing.T, c *Cluster, want int) {
	t.Helper()
	archive := c.Store().Archive()
	defer archive.Close()
	if v, err := must(archive.Latest(t.Context())).Verify(t.Context()); err != nil || v.Keys != want || v.Differing != 0 {
		t.Errorf("the latest snapshot, of %d keys: %+v, %v", want, v, err)
	}
}

func TestNodesCatchUpAfterAJobIsKilled(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		committed := killJob(t, c)
		for node := range 3 {
			bounce(t, c, node)
			wantLatestKeys(t, c, committed)
		}
	})
}

// The horizon stands still for the whole job, below writes that were open when the node's window restarted.
func TestNodeCatchesUpWhileCommitsAreHeldBack(t *testing.T) {
	long(t)
	for _, losesDisk := range []bool{false, true} {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			mustRun(t, c, counter(3))
			job := marking(300, 200*time.Millisecond)
			job.Rollback = Restart
			clock := newScript()
			ended := launch(t.Context(), c, job)
			mustDrop(t, c, func(from, _ transport.Addr, m transport.Message) bool { // catching up takes its time
				return refills(m) && from.Region == 1 && clock.between(0, 6.5)
			})
			if losesDisk {
				mustDo(t, errors.Join(labOf(c).KillNode(1), os.RemoveAll(storeOf(c).Dir().Node(1)), labOf(c).StartNode(1)))
				clock.until(10)
			} else {
				bounce(t, c, 1)
			}
			wantLatestKeys(t, c, 1)
			wantRunning(t, ended)
			mustDo(t, (<-ended).err)
			wantLatestKeys(t, c, 301)
		})
	}
}

func TestLogIsTrimmedAfterAJobIsKilled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const limit = 256 << 10
		c := start(t, Config{Store: kv.Config{Network: kv.Global(), WindowBytes: limit}})
		killJob(t, c)
		plain := plainClient(t, c, kv.ClientConfig{W: 3})
		for range 128 {
			mustDo(t, plain.Write(t.Context(), kv.Write{Key: "bulk", Value: make([]byte, limit/32)}))
		}
		time.Sleep(2 * time.Second)
		session := storeOf(c).Fabric().Connect(quorum.Config{}, nil)
		defer session.Close()
		for node := range 3 {
			reply, err := session.Ask(t.Context(), transport.Node(node), func(id uint64) transport.Message { return &wire.Status{ID: id} })
			if mustDo(t, err); reply.Standing.Extent.Bytes > limit {
				t.Errorf("node %d keeps %d bytes, and the limit is %d", node, reply.Standing.Extent.Bytes, limit)
			}
		}
	})
}
