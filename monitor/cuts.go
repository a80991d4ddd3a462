package monitor

import (
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/detector"
	"github.com/mulligan-kv/mulligan/internal/store/rule"
)

// cuts is a monitor of linear and semilinear predicates. It looks for consistent
// cuts of the nodes' histories in which a predicate is violated, where a literal
// holds if it does on any replica.
//
// It takes in only eligible candidates: those whose causes have all been taken in.
// So when an interval opens, any that is still open is sure to overlap it, and the
// search need not wait for either to close. Each violation is found with the last
// of its intervals to open, and the monitor carries on from there.
type cuts struct {
	set     *rule.Set
	epsilon time.Duration
	nodes   []feed
	// through: every event up to this time, by its own node's clock, is taken in.
	through hlc.Time

	// An instance exists only while it has an interval that can still matter.
	instances map[rule.InstanceID]*instance
	tracks    map[trackID]*track
	search    conjunctionSearch

	// One write opens an interval on each replica, but is reported once. These are
	// the writes reported lately, in two generations.
	reported, earlier map[completion]struct{}
	memory            time.Duration
	rotated           hlc.Time
}

// A feed is what the monitor has from one node.
type feed struct {
	queue  []detector.Candidate // not yet eligible
	heard  hlc.Vector           // later candidates come from events after this one
	absent bool                 // it is not waited for
	closed []*span              // in the order that they closed
}

type instance struct {
	id     rule.InstanceID
	tracks []*track
}

// A track has the intervals of one literal and key on one node, oldest first.
type track struct {
	trackID
	instance *instance
	spans    []*span
}

type trackID struct {
	rule, literal, node int
	key                 string
}

type span struct {
	hlc.Interval
	Holding
	track *track
}

type completion struct {
	rule.InstanceID
	stamp hlc.Stamp
}

// A finding is a violation, with the write that completed it.
type finding struct {
	*Violation
	completion
	cause hlc.Time
}

func newCuts(set *rule.Set, nodes int, epsilon, memory time.Duration) *cuts {
	return &cuts{
		set: set, epsilon: epsilon, memory: memory,
		nodes:     make([]feed, nodes),
		instances: map[rule.InstanceID]*instance{},
		tracks:    map[trackID]*track{},
		reported:  map[completion]struct{}{},
	}
}

// step takes a node's next candidates, which reach up to its event at heard, and
// returns the violations that can now be seen.
func (m *cuts) step(node int, candidates []detector.Candidate, heard hlc.Vector) (found []finding) {
	f := &m.nodes[node]
	f.queue, f.heard = append(f.queue, candidates...), f.heard.Merge(heard)
	f.absent, m.through = false, f.heard.At(node)
	for i := range m.nodes {
		if !m.nodes[i].absent {
			m.through = min(m.through, m.nodes[i].heard.At(i))
		}
	}
	for event := m.nextEvent(); event != nil; event = m.nextEvent() {
		found = m.take(event, found)
	}
	m.dropPast()
	if m.through.Sub(m.rotated) > m.memory {
		m.reported, m.earlier, m.rotated = map[completion]struct{}{}, m.reported, m.through
	}
	return found
}

// take takes in one event. All that it closes ends before any that it opens begins.
func (m *cuts) take(event []detector.Candidate, found []finding) []finding {
	fleeting := map[trackID]int{} // intervals that it both opens and closes
	for i := range event {
		switch c := &event[i]; {
		case c.Interval.End == nil:
		case c.Interval.End.Within(c.Interval.Start):
			fleeting[trackOf(c)]++
		default:
			m.close(c)
		}
	}
	for i := range event {
		switch c := &event[i]; {
		case c.Interval.End != nil:
		case fleeting[trackOf(c)] > 0:
			fleeting[trackOf(c)]--
		default:
			found = m.open(c, found)
		}
	}
	clear(event)
	return found
}

// lose forgets a node, and does without it until its next step.
func (m *cuts) lose(node int) {
	m.nodes[node] = feed{absent: true}
	for _, t := range m.tracks {
		if t.node == node {
			t.spans = t.spans[:1]
			m.drop(t)
		}
	}
}

// nextEvent removes and returns the candidates of the earliest eligible event.
func (m *cuts) nextEvent() []detector.Candidate {
	first, at := -1, m.through+1
	for i := range m.nodes {
		if q := m.nodes[i].queue; len(q) > 0 && q[0].Event()[i] < at {
			first, at = i, q[0].Event()[i]
		}
	}
	if first < 0 {
		return nil
	}
	f, n := &m.nodes[first], 1
	for n < len(f.queue) && f.queue[n].Event()[first] == at {
		n++
	}
	event := f.queue[:n]
	f.queue = f.queue[n:]
	return event
}

func trackOf(c *detector.Candidate) trackID {
	return trackID{c.Rule, c.Literal, c.Interval.Process, c.Key}
}

func (m *cuts) close(c *detector.Candidate) {
	// The interval is unknown here if a function that only we have did not hold.
	if t := m.tracks[trackOf(c)]; t != nil {
		if s := t.spans[len(t.spans)-1]; s.End == nil {
			s.End = c.Interval.End
			m.nodes[t.node].closed = append(m.nodes[t.node].closed, s)
		}
	}
}

func (m *cuts) open(c *detector.Candidate, found []finding) []finding {
	r := m.set.Rules[c.Rule]
	if !r.Literals[c.Literal].Holds(c.Value) {
		return found
	}
	t := m.tracks[trackOf(c)]
	if t == nil {
		id := rule.InstanceID{Rule: c.Rule, ID: c.Instance}
		if m.instances[id] == nil {
			m.instances[id] = &instance{id: id}
		}
		t = &track{trackID: trackOf(c), instance: m.instances[id]}
		m.tracks[t.trackID], t.instance.tracks = t, append(t.instance.tracks, t)
	}
	s := &span{c.Interval, Holding{c.Key, excerpt(c.Value), c.Stamp, t.node, c.Literal}, t}
	t.spans = append(t.spans, s)

	by := completion{t.instance.id, c.Stamp}
	_, lately := m.reported[by]
	if _, before := m.earlier[by]; lately || before {
		return found
	}
	search := m.linear
	if r.Pairwise() {
		search = m.semilinear
	}
	if cut := search(r, s); cut != nil {
		m.reported[by] = struct{}{}
		found = append(found, finding{violationOf(r, cut), by, c.Cause})
	}
	return found
}

// dropPast forgets the intervals that every node is known to be past. Any violation
// still to be found includes an interval yet to open, which would follow them.
func (m *cuts) dropPast() {
	past := func(s *span) bool {
		for i := range m.nodes {
			next := m.nodes[i].heard.Bounded(i, m.epsilon)
			if q := m.nodes[i].queue; len(q) > 0 {
				next = q[0].Event()
			}
			if !m.nodes[i].absent && s.Compare(hlc.Interval{Process: i, Start: next}, m.epsilon) != hlc.Precedes {
				return false
			}
		}
		return true
	}
	for i := range m.nodes {
		for f := &m.nodes[i]; len(f.closed) > 0 && past(f.closed[0]); {
			m.drop(f.closed[0].track)
			f.closed[0], f.closed = nil, f.closed[1:]
		}
	}
}

// drop forgets the oldest interval of t.
func (m *cuts) drop(t *track) {
	if t.spans[0], t.spans = nil, t.spans[1:]; len(t.spans) > 0 {
		return
	}
	delete(m.tracks, t.trackID)
	in := t.instance
	if in.tracks = slices.DeleteFunc(in.tracks, func(other *track) bool { return other == t }); len(in.tracks) == 0 {
		delete(m.instances, in.id)
	}
}
