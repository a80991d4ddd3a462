//go:build unix

package kv_test

import (
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// Node 0 was away when a write committed, and is asked to keep a moment that has it. The node is told to catch up: it
// drops the write, and its horizon leaps past it. It must refuse both before and after the leap. If it accepts at first, a pipe
// holds the inspection up until the leap, so this runs in real time.
func TestKeepThatACatchUpOvertakesIsRefused(t *testing.T) {
	c := open(t, kv.Config{})
	fabric, node := (*store.Cluster)(c).Fabric(), transport.Node(0)
	coordinator, progress := fabric.Net.Listen(transport.Coordinator), make(chan *wire.Progress, 2)
	defer coordinator.Close()
	coordinator.Serve(func(_ transport.Addr, m transport.Message) {
		if p, ok := m.(*wire.Progress); ok {
			progress <- p
		}
	})
	coordinator.Send(node, &wire.Decision{Epoch: 1})
	incarnation := (<-progress).Incarnation

	session := fabric.Connect(quorum.Config{}, nil)
	defer session.Close()
	stamp := hlc.Stamp{Time: session.Clock.Now(), Origin: wire.Epoch(1).Origin(1, 0)}
	write := retrolog.Change{Key: "k", Version: retrolog.Version{Stamp: stamp, Value: []byte("v")}}
	_, err := session.Send(wire.Request{Tentative: []retrolog.Change{write}}, session.N(), true).Wait(t.Context())
	must(t, err)

	setFault(c, func(_, _ transport.Addr, m transport.Message) []time.Duration {
		if refills(m) { // so the catch-up never ends
			return nil
		}
		return []time.Duration{0}
	})
	keep := func() error {
		k := &snapshot.Kept{Name: "holed", Moment: snapshot.Moment{At: stamp, Horizon: stamp}}
		_, err := session.Ask(t.Context(), node, func(id uint64) transport.Message { return &wire.Admin{ID: id, Keep: k} })
		return err
	}
	pipe, kept := filepath.Join((*store.Cluster)(c).Dir().Node(0), "revoked.json"), make(chan error, 1)
	must(t, syscall.Mkfifo(pipe, 0o644))
	go func() { kept <- keep() }()
	var held *os.File
	for ; len(kept) == 0 && held == nil; time.Sleep(time.Millisecond) {
		held, _ = os.OpenFile(pipe, os.O_WRONLY|syscall.O_NONBLOCK, 0) // it fails until the node reads the pipe
	}

	mark := retrolog.Mark{Rollback: 1, Horizon: stamp}
	coordinator.Send(node, &wire.Decision{Epoch: 2, Incarnation: incarnation, From: 2, CatchUp: &wire.CatchUp{Mark: mark}, Mark: mark})
	if p := <-progress; !p.Incomplete || p.Mark != mark {
		t.Errorf("not staged: the node was to leap to %v and catch up, and says %+v", mark, p)
	}
	must(t, os.Remove(pipe))
	if held != nil {
		must(t, held.Close())
	}
	if before, after := <-kept, keep(); !errors.Is(before, wire.ErrBehind) || !errors.Is(after, wire.ErrBehind) {
		t.Errorf("asked to keep a write that it drops, the node said %v before the leap, and %v after", before, after)
	}
}

// Node 0 is asked to keep a moment at which a task was yet to commit. While the inspection is held up, it is told to catch
// up, which would copy that task's write from its peers as a final one.
func TestKeepTakesNothingFromACatchUpThatOvertakesIt(t *testing.T) {
	c := open(t, kv.Config{})
	fabric, node := (*store.Cluster)(c).Fabric(), transport.Node(0)
	coordinator, progress := fabric.Net.Listen(transport.Coordinator), make(chan *wire.Progress, 2)
	defer coordinator.Close()
	coordinator.Serve(func(_ transport.Addr, m transport.Message) {
		if p, ok := m.(*wire.Progress); ok {
			progress <- p
		}
	})
	decide := func(id int, d wire.Decision) uint64 {
		coordinator.Send(transport.Node(id), &d)
		return (<-progress).Incarnation
	}
	incarnation := decide(0, wire.Decision{Epoch: 1})

	session := fabric.Connect(quorum.Config{}, nil)
	defer session.Close()
	stamp := hlc.Stamp{Time: session.Clock.Now(), Origin: wire.Epoch(1).Origin(1, 0)}
	write := retrolog.Change{Key: "k", Version: retrolog.Version{Stamp: stamp, Value: []byte("v")}}
	_, err := session.Send(wire.Request{Tentative: []retrolog.Change{write}}, session.N(), true).Wait(t.Context())
	must(t, err)
	decide(1, wire.Decision{Epoch: 1, Mark: retrolog.Mark{Horizon: stamp}})
	decide(2, wire.Decision{Epoch: 1, Mark: retrolog.Mark{Horizon: stamp}})

	// The copy arrives, and never hears so.
	var copier atomic.Value
	fabric.Net.(*transport.Memory).SetFault(func(from, to transport.Addr, m transport.Message) []time.Duration {
		if r, ok := m.(*wire.Request); ok && len(r.Final) > 0 {
			copier.Store(from)
		} else if copier.Load() == to {
			return nil
		}
		return []time.Duration{0}
	})
	k := snapshot.Kept{Name: "before", Moment: snapshot.Moment{At: stamp, Horizon: stamp.Prev()}}
	decide(0, wire.Decision{Epoch: 1, Mark: retrolog.Mark{Horizon: k.Horizon}})
	pipe, kept := filepath.Join((*store.Cluster)(c).Dir().Node(0), "revoked.json"), make(chan error, 1)
	must(t, syscall.Mkfifo(pipe, 0o644))
	go func() {
		_, err := session.Ask(t.Context(), node, func(id uint64) transport.Message { return &wire.Admin{ID: id, Keep: &k} })
		kept <- err
	}()
	mark := retrolog.Mark{Rollback: 1, Horizon: stamp}
	overtaken := false
	for ; len(kept) == 0; time.Sleep(time.Millisecond) {
		if held, err := os.OpenFile(pipe, os.O_WRONLY|syscall.O_NONBLOCK, 0); err == nil {
			decide(0, wire.Decision{Epoch: 2, Incarnation: incarnation, From: 2, CatchUp: &wire.CatchUp{Mark: mark}, Mark: mark})
			overtaken = true
			time.Sleep(300 * time.Millisecond)
			must(t, os.Remove(pipe))
			must(t, held.Close())
		}
	}
	must(t, <-kept)
	if !overtaken {
		t.Error("not staged: the inspection was not held up")
	}

	fabric.Net.(*transport.Memory).SetFault(func(_, _ transport.Addr, _ transport.Message) []time.Duration { return []time.Duration{0} })
	for err = wire.ErrBehind; errors.Is(err, wire.ErrBehind); time.Sleep(10 * time.Millisecond) {
		_, err = session.Merge(t.Context(), session.Ring(), quorum.Only(0), wire.Scan{View: &wire.View{Name: k.Name, Moment: k.Moment}}, func(key string, _ []kv.Versions) bool {
			t.Errorf("the snapshot has %q, which is above its horizon", key)
			return true
		})
	}
	must(t, err)
}

// A scan's first page is held up while node 0 is told to catch up, so its view lacks a write that the node dropped.
// The page is refused, and asked for again when the node has caught up.
func TestViewThatACatchUpOvertakesIsNotUsedAgain(t *testing.T) {
	c := open(t, kv.Config{})
	fabric, node := (*store.Cluster)(c).Fabric(), transport.Node(0)
	coordinator, progress := fabric.Net.Listen(transport.Coordinator), make(chan *wire.Progress, 2)
	defer coordinator.Close()
	coordinator.Serve(func(_ transport.Addr, m transport.Message) {
		if p, ok := m.(*wire.Progress); ok {
			progress <- p
		}
	})
	decide := func(id int, d wire.Decision) uint64 {
		coordinator.Send(transport.Node(id), &d)
		return (<-progress).Incarnation
	}
	incarnation := decide(0, wire.Decision{Epoch: 1})

	session := fabric.Connect(quorum.Config{}, nil)
	defer session.Close()
	var request wire.Request
	plain := hlc.Stamp{Time: session.Clock.Now(), Origin: wire.NewPlainOrigin()}
	for i := range 5000 { // more than a page
		request.Final = append(request.Final, retrolog.Change{Key: "z" + strconv.Itoa(i), Version: retrolog.Version{Stamp: plain, Value: []byte("v")}})
	}
	stamp := hlc.Stamp{Time: session.Clock.Now(), Origin: wire.Epoch(1).Origin(1, 0)}
	request.Tentative = []retrolog.Change{{Key: "k", Version: retrolog.Version{Stamp: stamp, Value: []byte("v")}}}
	_, err := session.Send(request, session.N(), true).Wait(t.Context())
	must(t, err)
	decide(1, wire.Decision{Epoch: 1, Mark: retrolog.Mark{Horizon: stamp}})
	decide(2, wire.Decision{Epoch: 1, Mark: retrolog.Mark{Horizon: stamp}})
	_, err = session.Ask(t.Context(), node, func(id uint64) transport.Message {
		return &wire.Admin{ID: id, Keep: &snapshot.Kept{Name: "base", Moment: snapshot.Moment{At: plain}}}
	})
	must(t, err)

	// The view is rolled from a kept snapshot, whose record is the pipe that holds it up.
	pipe := filepath.Join((*store.Cluster)(c).Dir().Node(0), "snapshots", "base", "snapshot.json")
	record, err := os.ReadFile(pipe)
	must(t, errors.Join(err, os.Rename(pipe, pipe+"~"), syscall.Mkfifo(pipe, 0o644)))
	page := func() (*wire.Reply, error) {
		view := &wire.View{Name: "base", Moment: snapshot.Moment{At: stamp, Horizon: stamp}}
		return session.Ask(t.Context(), node, func(id uint64) transport.Message { return &wire.Scan{ID: id, View: view} })
	}
	var copying atomic.Bool
	fabric.Net.(*transport.Memory).SetFault(func(_, to transport.Addr, m transport.Message) []time.Duration {
		if refills(m) && to != node && !copying.Load() {
			return nil
		}
		return []time.Duration{0}
	})
	var asking sync.WaitGroup
	var refusal error
	asking.Go(func() { _, refusal = page() })
	held, err := os.OpenFile(pipe, os.O_WRONLY, 0)
	must(t, err)
	mark := retrolog.Mark{Rollback: 1, Horizon: stamp}
	decide(0, wire.Decision{Epoch: 2, Incarnation: incarnation, From: 2, CatchUp: &wire.CatchUp{Mark: mark}, Mark: mark})
	_, err = held.Write(record)
	must(t, errors.Join(err, os.Rename(pipe+"~", pipe), held.Close()))
	asking.Wait()
	if !errors.Is(refusal, wire.ErrBehind) {
		t.Errorf("not staged: the page that was overtaken gave %v", refusal)
	}

	copying.Store(true)
	reply, err := page()
	for ; errors.Is(err, wire.ErrBehind); reply, err = page() {
		time.Sleep(10 * time.Millisecond)
	}
	if err == nil && reply.Keys[0] != "k" {
		t.Error("the page lacks a write that had committed")
	}
}

// refills reports whether m may be a node's question for what it has missed.
func refills(m transport.Message) bool {
	admin, isAdmin := m.(*wire.Admin)
	return m.Kind() == wire.KindScan || isAdmin && admin.Missed != nil
}
