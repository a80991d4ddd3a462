package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/rpc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A stepper is a load that takes numbered steps, one after another. The number of the last step decides all of its keys.
type stepper struct {
	prefix string
	// commit makes the writes of one step take effect together.
	commit       func([]kv.Write) error
	begun, acked atomic.Int64
}

// writes overwrites one key and adds another. Every third step also deletes a key.
func (s *stepper) writes(step int64) []kv.Write {
	value := []byte(strconv.FormatInt(step, 10))
	writes := []kv.Write{{Key: s.prefix + "last", Value: value}, {Key: fmt.Sprint(s.prefix, step), Value: value}}
	if step%3 == 0 {
		writes = append(writes, kv.Write{Key: fmt.Sprint(s.prefix, step-2)})
	}
	return writes
}

func (s *stepper) stateAfter(last int64) map[string]string {
	state := map[string]string{}
	for step := int64(1); step <= last; step++ {
		for _, w := range s.writes(step) {
			if w.Value == nil {
				delete(state, w.Key)
			} else {
				state[w.Key] = string(w.Value)
			}
		}
	}
	return state
}

// run takes steps until more ends or a step fails.
func (s *stepper) run(more context.Context) error {
	for more.Err() == nil {
		step := s.begun.Add(1)
		err := s.commit(s.writes(step))
		if err != nil {
			return fmt.Errorf("step %d of %s: %w", step, s.prefix, err)
		}
		s.acked.Store(step)
		time.Sleep(2 * time.Millisecond)
	}
	return nil
}

// A pastMoment is a stamp, and the range in which a load's last step must lie there.
type pastMoment struct {
	name        string
	load        *stepper
	at          hlc.Stamp
	least, most int64
}

func (s *stepper) moment(name string) pastMoment {
	least := s.acked.Load()
	at := hlc.EndOf(hlc.FromWall(time.Now()))
	time.Sleep(time.Millisecond) // so that no step begun later has that same time
	return pastMoment{name, s, at, least, s.begun.Load()}
}

// awaitSteps waits until steps that begin from now on have committed.
func (c liveCluster) awaitSteps(load *stepper, when string) {
	c.Helper()
	goal := load.begun.Load() + 5
	c.await(fmt.Sprint("steps of ", load.prefix, " ", when), func() bool { return load.acked.Load() >= goal || c.Failed() })
	if c.Failed() {
		c.FailNow()
	}
}

// windowStarts asks each node, since the cluster's window hides one node whose own is short.
func (c liveCluster) windowStarts() (starts [3]retrolog.Position) {
	cfg, err := loadCluster(c.file, "")
	c.check(err)
	net, err := rpc.Dial(c.Context(), cfg)
	c.check(err)
	defer net.Close()
	session := net.Fabric().Connect(quorum.Config{}, nil)
	defer session.Close()
	for node := range starts {
		reply, err := session.Ask(c.Context(), transport.Node(node), func(id uint64) transport.Message { return &wire.Admin{ID: id} })
		c.check(err)
		starts[node] = reply.Standing.Extent.Start
	}
	return starts
}

// expectMoment checks what the snapshot at m shows, and that every replica has the same.
func (c liveCluster) expectMoment(archive *kv.Archive, m pastMoment) {
	c.Helper()
	state, err := archive.At(c.Context(), m.at)
	if err != nil {
		c.Fatalf("%s: %v", m.name, err)
	}
	got := map[string]string{}
	for item, err := range state.Scan(c.Context(), m.load.prefix) {
		c.check(err)
		got[item.Key] = string(item.Value)
	}
	last, _ := strconv.ParseInt(got[m.load.prefix+"last"], 10, 64) // a missing key gives 0, which is out of range
	if last < m.least || last > m.most {
		c.Errorf("%s: %s is at step %d, want %d to %d", m.name, m.load.prefix, last, m.least, m.most)
	}
	if want := m.load.stateAfter(last); !maps.Equal(got, want) {
		c.Errorf("%s: got %v, want %v", m.name, got, want)
	}
	// A plain write needs only two replicas, and may still be on its way to the third.
	c.await("the replicas to agree "+m.name, func() bool {
		v, err := state.Verify(c.Context())
		c.check(err)
		return v.Differing == 0 && v.Keys >= len(got)
	})
}

// transact returns a stepper's commit. Taking a step twice changes nothing, so one that is in doubt is sent again.
func transact(ctx context.Context, cluster *runtime.Cluster) func([]kv.Write) error {
	return func(writes []kv.Write) error {
		for {
			err := cluster.Do(ctx, func(tx *runtime.Tx) error {
				_, err := tx.Get(writes[0].Key) // so that the load has reads for a stopping node to hold up
				for _, w := range writes {
					if w.Value == nil {
						tx.Delete(w.Key)
					} else {
						tx.Put(w.Key, w.Value)
					}
				}
				return err
			})
			if !errors.Is(err, runtime.ErrInDoubt) || ctx.Err() != nil {
				return err
			}
		}
	}
}

func TestRollingRestartLeavesTheWindowWhole(t *testing.T) {
	long(t)
	t.Parallel()
	c := newLiveCluster(t)
	servers := c.startAll()
	cluster, err := runtime.Dial(t.Context(), kv.DialConfig{File: c.file}, runtime.Telemetry{})
	c.check(err)
	defer cluster.Close()
	client, err := cluster.Store().Client(kv.ClientConfig{})
	c.check(err)
	defer client.Close()

	calls, abandon := context.WithCancel(t.Context())
	more, stop := context.WithCancel(calls)
	defer stop()
	transactions := &stepper{prefix: "tx/", commit: transact(calls, cluster)}
	plain := &stepper{prefix: "plain/", commit: func(writes []kv.Write) error { return client.Write(calls, writes...) }}
	var running sync.WaitGroup
	defer running.Wait()
	defer abandon()
	for _, load := range []*stepper{transactions, plain} {
		running.Go(func() {
			err := load.run(more)
			if err != nil && calls.Err() == nil {
				t.Error(err)
			}
		})
	}
	var moments []pastMoment
	observe := func(when string, loads ...*stepper) {
		for _, load := range loads {
			c.awaitSteps(load, when)
			moments = append(moments, load.moment(when))
		}
	}

	observe("before the restarts", transactions, plain)
	starts := c.windowStarts()
	for i, line := range []string{"node --id 0", "node --id 1", "node --id 2", "coordinator"} {
		c.check(servers[i].Process.Signal(syscall.SIGTERM))
		c.check(servers[i].Wait())
		if line == "coordinator" { // no transaction commits without it
			observe("without "+line, plain)
			moments = append(moments, transactions.moment("without "+line))
		} else {
			observe("without "+line, transactions, plain)
		}
		c.start(line)
		c.awaitReady()
		observe("after the return of "+line, transactions, plain)
	}
	stop()
	running.Wait()
	moments = append(moments, transactions.moment("at the end"), plain.moment("at the end"))

	if now := c.windowStarts(); now != starts {
		t.Errorf("the nodes' windows began at %v, and now begin at %v: some node made a full copy", starts, now)
	}
	archive := cluster.Store().Archive()
	defer archive.Close()
	for _, m := range moments {
		c.expectMoment(archive, m)
	}
	keys := len(transactions.stateAfter(transactions.acked.Load())) + len(plain.stateAfter(plain.acked.Load()))
	c.expect(0, "snapshot verify", fmt.Sprintf("agree on %d keys", keys))
}
