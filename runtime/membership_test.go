package runtime

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
)

func removeNode(t *testing.T, c *Cluster, node int) {
	t.Helper()
	session := storeOf(c).Fabric().Connect(quorum.Config{}, nil)
	defer session.Close()
	_, err := session.Ask(t.Context(), transport.Coordinator, func(id uint64) transport.Message { return &wire.Retire{ID: id, Node: node} })
	mustDo(t, err)
}

func wantNodes(t *testing.T, c *Cluster, want uint64) {
	t.Helper()
	if m := storeOf(c).Fabric().Membership(); m.Read != want || m.Also != 0 {
		t.Errorf("the nodes are %b and also %b; want %b", m.Read, m.Also, want)
	}
}

// Node 4 is dead for good, and would gain some of node 1's keys.
func TestDeadNodeIsRemovedThoughAMoveWaitsForIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{Store: kv.Config{Nodes: 5}})
		mustRun(t, c, one(increment))
		mustDo(t, labOf(c).KillNode(4))
		removeNode(t, c, 1)
		time.Sleep(3 * time.Second)
		removeNode(t, c, 4)
		time.Sleep(3 * time.Second)
		wantNodes(t, c, 0b01101)
		wantValue(t, c, "n", "1")
	})
}
