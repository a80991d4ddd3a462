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

// Two logs are torn and the third disk is lost. If the torn dropped what is open to catch up, the last commits would be nowhere.
func TestCommitsSurviveAPowerFailureThatTakesADisk(t *testing.T) {
	now := time.Now()
	c, speak := stepped(now)
	for node, p := range []wire.Progress{{Incarnation: 7, Doubtful: true}, {Incarnation: 8, Doubtful: true}, {Incarnation: 9, Incomplete: true}} {
		speak(node, p, now)
	}
	if c.state.Intact != 0b011 || !c.nodes[0].catchUp.Mend || !c.nodes[1].catchUp.Mend || c.nodes[2].catchUp.Mend || c.ready() {
		t.Errorf("away %03b, intact %03b, ready: %v", c.state.Away, c.state.Intact, c.ready())
	}
}

func TestOnlyANodeOnAnotherHostIsOffsite(t *testing.T) {
	a, b := wire.Place{Host: "a"}, wire.Place{Host: "b"}
	far := wire.Place{Host: "a", Region: 1}
	for _, test := range []struct {
		places          [3]wire.Place
		absent, offsite quorum.Set
	}{
		{[3]wire.Place{a, b, far}, 0, 0b010},
		{[3]wire.Place{a, far, far}, 0, 0b110},
		{[3]wire.Place{a, a, a}, 0, 0b111},
		{[3]wire.Place{a, b, b}, 0b010, 0b100},
		{[3]wire.Place{a, b, a}, 0b010, 0b101},
	} {
		now := time.Now()
		c, speak := stepped(now)
		for node, place := range test.places {
			speak(node, wire.Progress{Incarnation: 1, Place: place}, now)
		}
		c.place, c.absent = a, test.absent
		c.tick(now)
		if got := c.offsiteNodes(); got != test.offsite {
			t.Errorf("%v without %03b: the offsite nodes are %03b, want %03b", test.places, test.absent, got, test.offsite)
		}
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

// A message from before the node's restart is overtaken by one from after it.
func TestLateWordOfAnEarlierIncarnationCostsNoData(t *testing.T) {
	now := time.Now()
	c, speak := stepped(now)
	late := &wire.Progress{Incarnation: 1, Now: now}
	now = now.Add(time.Second)
	speak(2, wire.Progress{Incarnation: 2, Doubtful: true}, now)
	speak(2, wire.Progress{Incarnation: 2, Doubtful: true}, now)
	if c.state.Intact != 0b100 || c.nodes[2].undos.Acked() == 0 {
		t.Fatalf("not staged: intact %03b, with %d rollbacks", c.state.Intact, c.nodes[2].undos.Acked())
	}
	c.receive(transport.Node(2), late, now)
	if n := c.nodes[2]; n.incarnation != 2 || !n.catchUp.Mend {
		t.Errorf("incarnation %d is to catch up with %+v", n.incarnation, n.catchUp)
	}

	// A node whose clock went back as it restarted is heard in the end.
	c.receive(transport.Node(2), &wire.Progress{Incarnation: 3, Now: late.Now}, now.Add(c.timing.Lease()))
	if c.nodes[2].incarnation != 3 {
		t.Errorf("incarnation %d", c.nodes[2].incarnation)
	}
}
