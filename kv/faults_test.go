package kv_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
)

const round = time.Second

// takes checks how much virtual time passes in f.
func takes(t *testing.T, want time.Duration, f func()) {
	t.Helper()
	began := time.Now()
	f()
	if got := time.Since(began); got != want {
		t.Errorf("took %v, want %v", got, want)
	}
}

func TestAReadAsksEveryReplicaInItsSecondRound(t *testing.T) {
	withCluster(t, kv.Config{Network: kv.Global()}, func(t *testing.T, c *kv.Cluster) {
		u := connect(t, c, kv.ClientConfig{R: 1, W: 3, Timeout: round})
		u.put("k", "v")
		read := func() { u.expect("k", "v") }
		takes(t, time.Millisecond, read)
		silence(c, 0)
		takes(t, round+76*time.Millisecond, read)
		takes(t, 76*time.Millisecond, read) // it has learnt to avoid the node
	})
}

func TestALostWriteIsSentAgain(t *testing.T) {
	withCluster(t, kv.Config{}, func(t *testing.T, c *kv.Cluster) {
		u := connect(t, c, kv.ClientConfig{Timeout: round})
		var sent atomic.Int32
		setFault(c, func(_, _ transport.Addr, m transport.Message) []time.Duration {
			if r, ok := m.(*wire.Request); ok && r.Writes() && sent.Add(1) <= 3 {
				return nil
			}
			return []time.Duration{0}
		})
		takes(t, round, func() { must(t, u.Write(t.Context(), kv.Write{Key: "k", Value: []byte("v")})) })
		u.expect("k", "v")
	})
}

func TestAReplicaThatWasAwayGetsTheWrite(t *testing.T) {
	withCluster(t, kv.Config{}, func(t *testing.T, c *kv.Cluster) {
		writer := connect(t, c, kv.ClientConfig{})
		reader := connect(t, c, kv.ClientConfig{Region: 2, R: 1})
		silence(c, 2)
		writer.put("k", "v")
		silence(c)
		reader.expect("k", absent)
		must(t, writer.Close())
		reader.expect("k", "v")
	})
}

func TestWithoutAQuorumEveryCallGivesUp(t *testing.T) {
	withCluster(t, kv.Config{}, func(t *testing.T, c *kv.Cluster) {
		u := connect(t, c, kv.ClientConfig{Timeout: round})
		silence(c, 1, 2)
		errs := map[string]error{"Scan": nil}
		takes(t, 2*round, func() { _, errs["Get"] = u.Get(t.Context(), "k") })
		takes(t, 2*round, func() { errs["Write"] = u.Write(t.Context(), kv.Write{Key: "k"}) })
		for _, err := range u.Scan(t.Context(), "") {
			errs["Scan"] = err
		}
		takes(t, 2*round, func() { errs["Close"] = u.Close() })
		for call, err := range errs {
			if !errors.Is(err, kv.ErrUnavailable) {
				t.Errorf("%s: got %v, want ErrUnavailable", call, err)
			}
		}
	})
}

func TestAContextCutsARoundShort(t *testing.T) {
	withCluster(t, kv.Config{Nodes: 1}, func(t *testing.T, c *kv.Cluster) {
		u := connect(t, c, kv.ClientConfig{Timeout: round})
		silence(c, 0)
		ctx, cancel := context.WithTimeout(t.Context(), round/2)
		defer cancel()
		takes(t, round/2, func() {
			if _, err := u.Get(ctx, "k"); !errors.Is(err, context.DeadlineExceeded) {
				t.Errorf("got %v, want DeadlineExceeded", err)
			}
		})
	})
}

func TestATimeoutWithoutAUnitIsJustTooShort(t *testing.T) {
	withCluster(t, kv.Config{Nodes: 1, Network: kv.Global()}, func(t *testing.T, c *kv.Cluster) {
		if _, err := connect(t, c, kv.ClientConfig{Timeout: 1}).Get(t.Context(), "k"); !errors.Is(err, kv.ErrUnavailable) {
			t.Errorf("got %v, want ErrUnavailable", err)
		}
	})
}

// A busy machine can hold up every node at once, for longer than two rounds on a fast network.
func TestByDefaultAClientOutlastsAStall(t *testing.T) {
	const stall = time.Second
	withCluster(t, kv.Config{}, func(t *testing.T, c *kv.Cluster) {
		u := connect(t, c, kv.ClientConfig{W: 1})
		setFault(c, func(from, _ transport.Addr, _ transport.Message) []time.Duration {
			if from == transport.Node(2) {
				return []time.Duration{2 * stall}
			}
			return []time.Duration{stall / 2}
		})
		began := time.Now()
		u.put("k", "v")
		if took := time.Since(began); took < stall {
			t.Errorf("not staged: the write took only %v", took)
		}
		u.expect("k", "v")
		u.put("k", "w")
		must(t, u.Close()) // waits for node 2
	})
}
