package store

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
)

func (r *rig) bulkyWrite(key string) wire.Request {
	c := change(key, r.stamp())
	c.Version.Value = make([]byte, wire.MaxValueBytes)
	return wire.Request{Tentative: []retrolog.Change{c}}
}

// carriesWrites reports whether m is a request with writes, or a detour of one.
func carriesWrites(m transport.Message) bool {
	if detour, ok := m.(*wire.Detour); ok {
		m = detour.Message
	}
	request, ok := m.(*wire.Request)
	return ok && request.Writes()
}

func TestBulkyWritesThatAreOnlySlowAreSentOnce(t *testing.T) {
	for name, kind := range map[string]transport.Kind{"slow handler": wire.KindReply, "slow sync": wire.KindSynced} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(t *testing.T, r *rig) {
				var copies atomic.Int64
				released := make(chan struct{})
				r.setFault(func(_, _ transport.Addr, m transport.Message) []time.Duration {
					if carriesWrites(m) {
						copies.Add(1)
					}
					if m.Kind() == kind {
						<-released
					}
					return []time.Duration{0}
				})
				session := r.Fabric().Connect(quorum.Config{Detours: true}, nil)
				defer session.Close()
				for _, key := range []string{"a", "b", "c"} {
					session.Send(r.bulkyWrite(key), 1, true)
					time.Sleep(time.Second)
				}
				close(released)
				time.Sleep(time.Second)
				if copies.Load() != 3 || session.Backlog() != 0 {
					t.Errorf("3 writes were sent %d times, and %d are not on disk", copies.Load(), session.Backlog())
				}
			})
		})
	}
}

func TestBulkyWriteIsSentAgainAfterALoss(t *testing.T) {
	for name, kind := range map[string]transport.Kind{"the write": wire.KindRequest, "its Synced": wire.KindSynced} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(t *testing.T, r *rig) {
				var lost atomic.Bool
				r.setFault(func(_, _ transport.Addr, m transport.Message) []time.Duration {
					if m.Kind() == kind && lost.CompareAndSwap(false, true) {
						return nil
					}
					return []time.Duration{0}
				})
				call := r.session.Send(r.bulkyWrite("k"), 1, true)
				time.Sleep(400 * time.Millisecond)
				if !call.Synced() {
					t.Error("the write is not on disk after two rounds")
				}
			})
		})
	}
}

func TestBulkyWriteTakesADetourAroundACutLink(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.setFault(func(from, to transport.Addr, _ transport.Message) []time.Duration {
			if from != transport.Coordinator && to != transport.Coordinator {
				return nil
			}
			return []time.Duration{0}
		})
		session := r.Fabric().Connect(quorum.Config{Detours: true}, nil)
		defer session.Close()
		for _, within := range []time.Duration{time.Second, 10 * time.Millisecond} { // the second write goes around at once
			call := session.Send(r.bulkyWrite("k"), 1, true)
			time.Sleep(within)
			if !call.Synced() {
				t.Errorf("the write is not on disk after %v", within)
			}
		}
	})
}

// The link is slow enough for a probe to take a detour. By the time that its answer comes, the link has shown that it works.
func TestProbeThatOvertakesByADetourCausesNoCopy(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		var copies atomic.Int64
		r.setFault(func(_, to transport.Addr, m transport.Message) []time.Duration {
			switch {
			case carriesWrites(m) && copies.Add(1) == 1:
				return []time.Duration{850 * time.Millisecond}
			case m.Kind() == wire.KindRequest:
				return []time.Duration{2 * time.Second}
			case m.Kind() == wire.KindDetour && to.Role == transport.RoleClient:
				return []time.Duration{400 * time.Millisecond}
			}
			return []time.Duration{0}
		})
		session := r.Fabric().Connect(quorum.Config{Detours: true}, nil)
		defer session.Close()
		session.Send(r.bulkyWrite("a"), 1, true)
		session.Send(r.bulkyWrite("b"), 1, true)
		time.Sleep(1300 * time.Millisecond)
		if copies.Load() != 2 {
			t.Errorf("2 writes were sent %d times", copies.Load())
		}
	})
}
