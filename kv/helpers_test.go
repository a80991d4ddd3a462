package kv_test

import (
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, cfg kv.Config) *kv.Cluster {
	t.Helper()
	cfg.NoSync = true
	c, err := kv.Open(cfg)
	must(t, err)
	t.Cleanup(func() { must(t, c.Close()) })
	return c
}

// withCluster runs test on a new cluster, in virtual time.
func withCluster(t *testing.T, cfg kv.Config, test func(*testing.T, *kv.Cluster)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(t, open(t, cfg)) })
}

func setFault(c *kv.Cluster, f transport.Fault) {
	fabric := (*store.Cluster)(c).Fabric()
	fabric.Net.(*transport.Memory).SetFault(f)
}

// mustFault is setFault, and fails the test at its end if f lost, delayed or repeated no message.
func mustFault(t *testing.T, c *kv.Cluster, f transport.Fault) {
	t.Helper()
	var struck atomic.Bool
	setFault(c, func(from, to transport.Addr, m transport.Message) []time.Duration {
		delays := f(from, to, m)
		if !slices.Equal(delays, []time.Duration{0}) {
			struck.Store(true)
		}
		return delays
	})
	t.Cleanup(func() {
		if !struck.Load() {
			t.Error("not staged: the fault struck no message")
		}
	})
}

// silence drops every message to the given nodes, and to no others.
func silence(c *kv.Cluster, nodes ...uint64) {
	setFault(c, func(_, to transport.Addr, _ transport.Message) []time.Duration {
		if to.Role == transport.RoleNode && slices.Contains(nodes, to.ID) {
			return nil
		}
		return []time.Duration{0}
	})
}

// A user is a client whose errors fail the test.
type user struct {
	*kv.Client
	t *testing.T
}

func connect(t *testing.T, c *kv.Cluster, cfg kv.ClientConfig) user {
	t.Helper()
	client, err := c.Client(cfg)
	must(t, err)
	t.Cleanup(func() { _ = client.Close() }) // a node may still be silent
	return user{client, t}
}

func (u user) put(key, value string) {
	u.t.Helper()
	must(u.t, u.Put(u.t.Context(), key, []byte(value)))
}

const absent = "(absent)"

func show(value []byte) string {
	if value == nil {
		return absent
	}
	return string(value)
}

func (u user) expect(key, want string) kv.Item {
	u.t.Helper()
	item, err := u.Get(u.t.Context(), key)
	must(u.t, err)
	if got := show(item.Value); got != want {
		u.t.Fatalf("%s is %q, want %q", key, got, want)
	}
	return item
}

// fill writes n keys in one request, and returns them as scan would.
func (u user) fill(prefix string, n int) (lines []string) {
	u.t.Helper()
	var writes []kv.Write
	for i := range n {
		w := kv.Write{Key: fmt.Sprintf("%s%05d", prefix, i), Value: fmt.Append(nil, i)}
		writes, lines = append(writes, w), append(lines, w.Key+"="+show(w.Value))
	}
	must(u.t, u.Write(u.t.Context(), writes...))
	return lines
}

func (u user) scan(prefix string) (lines []string) {
	u.t.Helper()
	for item, err := range u.Scan(u.t.Context(), prefix) {
		must(u.t, err)
		lines = append(lines, item.Key+"="+show(item.Value))
	}
	return lines
}
