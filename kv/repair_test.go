package kv

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// withNodeCutOff gives test a cluster whose node 2 hears no write until heal is called.
func withNodeCutOff(t *testing.T, test func(t *testing.T, c *Cluster, heal func())) {
	synctest.Test(t, func(t *testing.T) {
		c, err := Open(Config{Network: Regional(), NoSync: true})
		if err != nil {
			t.Fatal(err)
		}
		defer c.Close()
		var healed atomic.Bool
		c.fabric().Net.(*transport.Memory).SetFault(func(_, to transport.Addr, m transport.Message) []time.Duration {
			if r, ok := m.(*wire.Request); to == transport.Node(2) && !healed.Load() && (!ok || r.Writes()) {
				return nil
			}
			return []time.Duration{0}
		})
		test(t, c, func() { healed.Store(true) })
	})
}

func heldByNode2(c *Cluster, key string) string {
	time.Sleep(time.Second)
	session := c.fabric().Connect(quorum.Config{}, nil)
	defer session.Close()
	reply, err := session.Ask(context.Background(), transport.Node(2), func(id uint64) transport.Message { return &wire.Request{ID: id, Reads: []string{key}} })
	if err != nil {
		return err.Error()
	}
	return string(reply.Values[0].Newest().Value)
}

func TestClientHandsOnWhatAReplicaMissed(t *testing.T) {
	if testing.Short() {
		t.SkipNow()
	}
	withNodeCutOff(t, func(t *testing.T, c *Cluster, heal func()) {
		client, _ := c.Client(ClientConfig{})
		defer client.Close()
		const writes = maxBacklog + 100
		for i := range writes {
			if err := client.Write(t.Context(), Write{Key: fmt.Sprint(i), Value: []byte("v")}); err != nil {
				t.Fatal(err)
			}
		}
		if n := client.session.Backlog(); n != 100 {
			t.Errorf("the client keeps %d writes for the node", n)
		}
		if heal(); heldByNode2(c, fmt.Sprint(writes-1)) != "v" || client.session.Backlog() != 0 {
			t.Error("the node did not get them when it came back")
		}
		if err := client.Close(); !errors.Is(err, ErrUnavailable) {
			t.Errorf("Close: %v, though the node has %q for the first write", err, heldByNode2(c, "0"))
		}
	})
}

func TestReadRepairsAReplica(t *testing.T) {
	withNodeCutOff(t, func(t *testing.T, c *Cluster, heal func()) {
		writer, _ := c.Client(ClientConfig{})
		if err := writer.Put(t.Context(), "k", []byte("v")); err != nil || writer.Close() == nil {
			t.Fatalf("Put: %v; or Close saw nothing amiss", err)
		}
		if heal(); heldByNode2(c, "k") != "" {
			t.Fatal("the node has the write already")
		}
		reader, _ := c.Client(ClientConfig{Region: 2})
		defer reader.Close()
		if item, err := reader.Get(t.Context(), "k"); err != nil || string(item.Value) != "v" || heldByNode2(c, "k") != "v" {
			t.Errorf("read %q, %v, and left %q", item.Value, err, heldByNode2(c, "k"))
		}
	})
}
