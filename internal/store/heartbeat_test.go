package store

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// stallAt blocks whichever of the node's goroutines sends a message of this kind, until release is called.
func (r *rig) stallAt(kind transport.Kind) (release func()) {
	released := make(chan struct{})
	r.setFault(func(_, _ transport.Addr, m transport.Message) []time.Duration {
		if m.Kind() == kind {
			<-released
		}
		return []time.Duration{0}
	})
	return func() { close(released) }
}

func TestNodeSaysThatItIsBusyOnlyWhileAnAnswerIsLate(t *testing.T) {
	for name, kind := range map[string]transport.Kind{"slow handler": wire.KindReply, "slow sync": wire.KindSynced} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(t *testing.T, r *rig) {
				busyInASecond := func() int {
					time.Sleep(time.Second)
					return len(received[*wire.Busy](r))
				}
				release := r.stallAt(kind)
				r.session.Send(wire.Request{Tentative: []retrolog.Change{change("k", r.stamp())}}, 1, true)
				if n := busyInASecond(); n != 0 {
					t.Errorf("a node that does not hear the coordinator sent %d heartbeats", n)
				}

				r.coordinator.Send(transport.Node(0), &wire.Decision{Epoch: 1})
				if n := busyInASecond(); n < 3 {
					t.Errorf("a node with a decision to answer sent %d heartbeats", n)
				}

				release()
				synctest.Wait()
				if n := busyInASecond(); n != 0 {
					t.Errorf("a node that has answered sent %d heartbeats", n)
				}
			})
		})
	}
}
