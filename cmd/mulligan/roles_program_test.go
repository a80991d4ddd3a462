package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime"
)

// While nodes are monitored their replies carry a clock, which a session sends back with each later request.
func TestAReaderReadsWhileAJobIsMonitored(t *testing.T) {
	long(t)
	t.Parallel()
	c := newGuardedCluster(t)
	c.expect(0, "kv put note hello", "")
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	reader, err := c.dial(wire.AsReader).Store().Client(kv.ClientConfig{})
	c.check(err)
	defer reader.Close()
	read := func(when string) {
		for i := range 20 {
			if _, err := reader.Get(ctx, "note"); err != nil {
				t.Errorf("read %d %s: %v", i, when, err)
				return
			}
			time.Sleep(10 * time.Millisecond)
		}
	}
	read("before the job")
	_, err = c.dial(wire.AsWriter).Run(ctx, runtime.Job{
		Tasks: 1, Predicates: []monitor.Predicate{monitor.Never("bad", monitor.Equal("note", "bad"))},
		Run: func(*runtime.Tx, int) error {
			read("during the job")
			return nil
		},
	})
	c.check(err)
	read("after the job")
}

func TestAReadersMonitorIsRefused(t *testing.T) {
	long(t)
	t.Parallel()
	c := newGuardedCluster(t)
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	cfg := monitor.Config{Predicates: []monitor.Predicate{monitor.Never("bad", monitor.Equal("note", "bad"))}, OnViolation: func(monitor.Violation) {}}
	if _, err := monitor.Start(ctx, c.dial(wire.AsReader).Store(), cfg); !errors.Is(err, kv.ErrDenied) {
		t.Errorf("a reader's monitor: %v", err)
	}
	watch, err := monitor.Start(ctx, c.dial(wire.AsWriter).Store(), cfg)
	c.check(err)
	watch.Close()
}

func TestARepeatedAdminActionIsLoggedEachTime(t *testing.T) {
	long(t)
	t.Parallel()
	c := newGuardedCluster(t)
	archive := c.dial(wire.AsAdmin).Store().Archive()
	defer archive.Close()
	var lines [2]int
	for i := range lines {
		c.expect(0, "snapshot create nightly", "")
		c.check(archive.Drop(t.Context(), "nightly"))
		lines[i] = c.logged("admin action", "caller=ops", "delete the snapshot")
	}
	if lines[1] == lines[0] {
		t.Errorf("the log has %d lines after one deletion, and %d after two", lines[0], lines[1])
	}
}

func TestARefusedSnapshotIsNotSaidToRemain(t *testing.T) {
	long(t)
	t.Parallel()
	c := newGuardedCluster(t)
	c.expect(0, "kv put note hello", "")
	out, _ := c.command(c.as(wire.AsWriter, "snapshot create mine")).CombinedOutput()
	if !strings.Contains(string(out), "the role admin") || strings.Contains(string(out), "may remain") {
		t.Errorf("%s", out)
	}
}

func TestARevokedClientIsToldWhy(t *testing.T) {
	long(t)
	t.Parallel()
	c := newGuardedCluster(t)
	writer := c.dial(wire.AsWriter)
	put := func(tx *runtime.Tx) error {
		tx.Put("note", []byte("hello"))
		return nil
	}
	c.check(writer.Do(t.Context(), put))
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	ended := make(chan error, 3)
	started := make(chan struct{})
	begin := sync.OnceFunc(func() { close(started) })
	commits := writer.Watch(ctx, runtime.WatchOptions{Prefixes: []string{"quiet/"}})
	go func() {
		for _, err := range commits {
			if err != nil {
				ended <- fmt.Errorf("Watch: %w", err)
			}
		}
	}()
	go func() {
		_, err := writer.Run(ctx, runtime.Job{Tasks: 1, Repeat: time.Hour, Run: func(tx *runtime.Tx, _ int) error {
			tx.AfterCommit(begin)
			tx.Put("round", []byte("x"))
			return nil
		}})
		ended <- fmt.Errorf("Run: %w", err)
	}()
	<-started
	c.expect(0, "cluster certs revoke shop", "Revoked")
	ended <- fmt.Errorf("Do: %w", writer.Do(ctx, put))
	for range cap(ended) {
		if err := <-ended; !errors.Is(err, kv.ErrDenied) || !strings.Contains(err.Error(), "revoked") || ctx.Err() != nil {
			t.Errorf("after the revocation: %v", err)
		}
	}
}
