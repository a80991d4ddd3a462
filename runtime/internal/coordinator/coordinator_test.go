package coordinator

import (
	"slices"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/distance"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/runtime/internal/journal"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// The node is cut off on the way out first, and just as the round trips, and so the lease, have shrunk.
func TestNodeStopsTrustingBeforeItIsDoneWithout(t *testing.T) {
	now := time.Now()
	c := newCoordinator(founding(3), 3, journal.State{}, nil, now)
	c.survey = &distance.Survey{Timing: distance.Timing{Farthest: 3 * time.Second}}
	var trusted time.Time
	for step := 0; !c.absent.Has(2); step++ {
		if now = now.Add(100 * time.Millisecond); step == 5 {
			c.survey = &distance.Survey{}
		}
		for node := range 3 {
			if node < 2 || step < 8 {
				c.receive(transport.Node(node), &wire.Progress{Incarnation: 1, From: 1, Now: now}, now)
			}
		}
		for _, m := range c.tick(now).messages {
			if until := now.Add(m.msg.(*wire.Decision).Trust); m.to == transport.Node(2) && until.After(trusted) {
				trusted = until
			}
		}
	}
	if trusted.After(now) {
		t.Errorf("it is absent, and trusts the coordinator for another %v", trusted.Sub(now))
	}
}

// stepped returns a coordinator whose three nodes serve, and a way for them to speak.
func stepped(now time.Time) (*coordinator, func(node int, p wire.Progress, now time.Time)) {
	c := newCoordinator(founding(3), 3, journal.State{Founded: true}, nil, now)
	speak := func(node int, p wire.Progress, now time.Time) {
		p.From, p.Now, p.Mark.Rollback = c.state.Epoch, now, c.state.Rollbacks
		c.receive(transport.Node(node), &p, now)
	}
	for node := range 3 {
		speak(node, wire.Progress{Incarnation: 1}, now)
	}
	return c, speak
}

func TestLastWholeReplicaIsNeverEvicted(t *testing.T) {
	now := time.Now()
	c, speak := stepped(now)
	for range 10 {
		now = now.Add(time.Second)
		speak(0, wire.Progress{Incarnation: 2, Incomplete: true}, now)
		speak(1, wire.Progress{Incarnation: 2, Incomplete: true}, now)
		c.tick(now)
	}
	if c.state.Away != 0b011 || c.absent != 0 {
		t.Errorf("away %03b, absent %03b", c.state.Away, c.absent)
	}
}

// Two logs are torn and the third disk is lost. If both the torn dropped what is open to catch up, the last commits
// would be nowhere.
func TestCommitsSurviveAPowerFailureThatTakesADisk(t *testing.T) {
	now := time.Now()
	c, speak := stepped(now)
	for range 2 {
		for node, p := range []wire.Progress{{Incarnation: 7, Doubtful: true}, {Incarnation: 8, Doubtful: true}, {Incarnation: 9, Incomplete: true}} {
			now = now.Add(time.Millisecond)
			speak(node, p, now)
		}
	}
	if n := c.nodes[1]; n.incarnation != 8 || n.catchUp != nil || c.nodes[2].catchUp == nil {
		t.Error("node 1 is not left whole for node 2 to copy from")
	}
}

func TestClientsDoNotWaitForAProcessThatHasFinished(t *testing.T) {
	now := time.Now()
	c, _ := stepped(now)
	process := func(id uint64) transport.Addr { return transport.Addr{Role: transport.RoleClient, ID: id} }
	for id, nonce := range []string{"a", "b"} {
		c.receive(process(uint64(id)), &protocol.PlanRequest{Job: "j", Nonce: nonce, Sites: []protocol.Site{{Clients: 1}}, Registrations: 1, Resume: true}, now)
	}
	c.receive(process(7), &protocol.Join{Run: "j", Client: 1, Registrations: 2, Generation: c.groups["j"].generation}, now)
	registered := len(c.clients)
	c.receive(process(0), &protocol.PlanRequest{Job: "j", Nonce: "a", Leaving: true}, now)
	told := slices.ContainsFunc(c.tick(now).messages, func(m addressed) bool {
		v, ok := m.msg.(*protocol.Verdict)
		return ok && v.Replan && m.to == process(7)
	})
	if registered != 1 || !told {
		t.Errorf("%d clients were registered; told to plan anew: %v", registered, told)
	}
}

func founding(nodes int) *quorum.Ring { return quorum.NewRing(wire.Founding(make([]int, nodes))) }
