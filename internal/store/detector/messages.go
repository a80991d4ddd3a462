package detector

import (
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/rule"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/transport/stream"
)

// A Candidate says that a literal held of one key on one node, for an interval. It
// is sent when the interval opens and again when it closes. The paper sends only the
// second, and so never reports a violation that lasts.
type Candidate struct {
	Rule, Literal int
	Instance, Key string
	Interval      hlc.Interval

	// The rest is the node's partial state, and is set when the interval opens.
	Value []byte
	Stamp hlc.Stamp
	// Cause is the time of the write, or of the undo that uncovered it.
	Cause hlc.Time
}

// Event returns the vector of the event that sent the candidate.
func (c *Candidate) Event() hlc.Vector {
	if c.Interval.End != nil {
		return c.Interval.End
	}
	return c.Interval.Start
}

// A Share is one of several monitors' part of the instances.
type Share struct{ Index, Of int }

// Formats returns those of this package's messages.
func Formats() wire.Formats {
	return wire.Join(
		wire.Define(wire.Format[*Subscription]{From: wire.Clients, To: wire.Nodes, Sound: func(s *Subscription) bool {
			return s.Terms == nil || 0 <= s.Terms.Share.Index && s.Terms.Share.Index < s.Terms.Share.Of
		}, Needs: wire.Always[*Subscription](wire.Need{Access: wire.AsWriter, Action: "monitor the store"}),
			Denial: func(s *Subscription, err error) transport.Message {
				return &Batch{Round: s.Round, Denial: wire.Refuse(err)}
			}}),
		wire.Define(wire.Format[*Batch]{From: wire.Nodes, To: wire.Clients, Sound: func(b *Batch) bool {
			return len(b.Clock) <= wire.MaxNodes
		}}),
	)
}

// A Subscription is all that a monitor ever says to a detector. The first starts the
// candidates, and the later ones acknowledge them.
type Subscription struct {
	// Round counts how often the monitor has started afresh with this detector.
	Round uint64
	// Terms is set until the monitor has heard from the detector.
	Terms    *Terms
	Received uint64
	// Clock has the latest of every node's times. Passing it on lets nodes that no
	// client connects learn of each other, and so lets old candidates be dropped.
	Clock hlc.Vector
	// RoundTrip is the monitor's to its farthest node, and sets the detector's pace.
	RoundTrip time.Duration
	// Probe comes back in each later batch.
	Probe  uint64
	Cancel bool
}

// Terms say what a monitor wants to hear of.
type Terms struct {
	Predicates []rule.Spec
	Share      Share
	Epsilon    time.Duration
}

// A Batch is a detector's heartbeat, with its new candidates.
type Batch struct {
	Round      uint64
	Candidates stream.Stretch[Candidate]
	// Clock is of an event after all those candidates, and before any others.
	Clock hlc.Vector
	Probe uint64
	// Refusal says why the detector does not serve this monitor.
	Refusal string
	// Denial says that the monitor's role does not allow it, so that no later round would do better.
	Denial *wire.Refusal
}

// Kind implements transport.Message.
func (*Subscription) Kind() transport.Kind { return wire.KindSubscription }

// Kind implements transport.Message.
func (*Batch) Kind() transport.Kind { return wire.KindBatch }
