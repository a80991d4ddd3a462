package monitor

import (
	"cmp"
	"strings"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/distance"
	"github.com/mulligan-kv/mulligan/internal/hook"
	"github.com/mulligan-kv/mulligan/internal/stream"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A subscription is all that a monitor ever says to a detector. The first starts the
// candidates, and the later ones acknowledge them.
type subscription struct {
	// Round counts how often the monitor has started afresh with this detector.
	Round uint64
	// Terms is set until the monitor has heard from the detector.
	Terms    *terms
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

type terms struct {
	Predicates []Predicate
	Share      share
	Epsilon    time.Duration
}

// A batch is a detector's heartbeat, with its new candidates.
type batch struct {
	Round      uint64
	Candidates stream.Stretch[candidate]
	// Clock is of an event after all those candidates, and before any others.
	Clock hlc.Vector
	Probe uint64
	// Refusal says why the detector does not serve this monitor.
	Refusal string
}

func (*subscription) Kind() transport.Kind { return wire.KindSubscription }
func (*batch) Kind() transport.Kind        { return wire.KindBatch }

// maxUnacked bounds the candidates that a detector keeps for one monitor.
const maxUnacked = 1 << 22

// A tap is the shell around a detector, hooked into a node.
type tap struct {
	host hook.Host

	mu          sync.Mutex // held from Enter to Leave
	detector    detector
	clock       *hlc.VectorClock
	now         hlc.Vector // of the event in progress; nil if nobody watches
	subscribers map[transport.Addr]*subscriber
	beating     bool

	closed    chan struct{}
	heartbeat sync.WaitGroup
}

type subscriber struct {
	interest
	out          stream.Sender[candidate]
	round, probe uint64
	heard        time.Time
	timing       distance.Timing
}

func init() { hook.New = newTap }

func newTap(host hook.Host) hook.Hook {
	t := &tap{host: host, detector: detector{node: host.ID}, subscribers: map[transport.Addr]*subscriber{}, closed: make(chan struct{})}
	t.resetClock()
	return t
}

func (t *tap) resetClock() {
	// Each monitor has its own epsilon, which can as well be applied on sending.
	t.clock = hlc.NewVectorClock(hlc.New(hlc.Config{Source: t.host.Link.Now}), t.host.ID, t.host.Nodes, hlc.Infinite)
}

func (t *tap) Enter(received hlc.Vector) {
	t.mu.Lock()
	if t.now = nil; len(t.subscribers) > 0 {
		t.now = t.clock.Tick(received)
	}
}

func (t *tap) Leave() hlc.Vector {
	defer t.mu.Unlock()
	return t.now
}

func (t *tap) Changed(key string, newest retrolog.Version, written bool) {
	cause := t.now.At(t.host.ID)
	if written {
		cause = newest.Stamp.Time
	}
	t.detector.changed(key, newest, t.now, cause)
}

func (t *tap) Handle(from transport.Addr, m transport.Message) {
	ask, ok := m.(*subscription)
	if !ok {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.now = t.clock.Tick(ask.Clock)
	s := t.subscribers[from]
	switch {
	case ask.Cancel:
		t.dismiss(from)
	case s != nil && ask.Round < s.round:
	case s != nil && ask.Round == s.round:
		s.heard, s.probe = time.Now(), max(s.probe, ask.Probe)
		s.timing = distance.Timing{}.Reaching(ask.RoundTrip)
		s.out.Ack(ask.Received, s.heard)
	case ask.Terms == nil:
		t.host.Link.Send(from, &batch{Round: ask.Round, Refusal: "it has restarted, or given the monitor up"})
	default:
		t.dismiss(from)
		if err := t.subscribe(from, ask); err != nil {
			t.dismiss(from)
			t.host.Link.Send(from, &batch{Round: ask.Round, Refusal: err.Error()})
		}
	}
}

// subscribe starts a monitor off with the literals that hold already.
func (t *tap) subscribe(from transport.Addr, ask *subscription) error {
	terms := ask.Terms
	set, err := compile(terms.Predicates)
	if err != nil {
		return err
	}
	if t.now[t.host.ID] > hlc.FromWall(t.host.Link.Now()).Add(hlc.DefaultMaxOffset) {
		// The node's time leapt ahead and came back. Every monitor has given it up.
		t.resetClock()
		t.now = t.clock.Tick(nil)
	}
	s := &subscriber{round: ask.Round, heard: time.Now(), timing: distance.Timing{}.Reaching(ask.RoundTrip)}
	s.interest = interest{set: set, share: terms.Share, send: func(c candidate) {
		in := &c.Interval
		if in.Start = in.Start.Bounded(in.Process, terms.Epsilon); in.End != nil {
			in.End = in.End.Bounded(in.Process, terms.Epsilon)
		}
		s.out.Push(c)
	}}
	t.subscribers[from] = s
	t.detector.add(&s.interest)
	if !t.beating {
		t.beating = true
		t.heartbeat.Go(t.beat)
	}
	for _, prefix := range set.prefixes() {
		err := t.host.Scan(prefix, func(key string, versions retrolog.Versions) bool {
			if !strings.HasPrefix(key, prefix) {
				return false
			}
			set.index.along(key, func(l *literal, rest string) {
				relevance{&s.interest, l}.note(t.host.ID, key, rest, versions.Newest(), t.now, t.now[t.host.ID])
			})
			return len(s.out.Unacked()) <= maxUnacked
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (t *tap) dismiss(monitor transport.Addr) {
	if s := t.subscribers[monitor]; s != nil {
		t.detector.remove(&s.interest)
		delete(t.subscribers, monitor)
	}
}

// beat sends batches for as long as anyone subscribes.
func (t *tap) beat() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for pace := t.sendBatches(); pace > 0; pace = t.sendBatches() {
		timer.Reset(pace)
		select {
		case <-t.closed:
			return
		case <-timer.C:
		}
	}
}

// sendBatches returns when the next are due, or zero if nobody is left to get them.
func (t *tap) sendBatches() (pace time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now, clock := time.Now(), t.clock.Tick(nil)
	for monitor, s := range t.subscribers {
		if now.Sub(s.heard) > s.timing.Lease() || len(s.out.Unacked()) > maxUnacked {
			t.dismiss(monitor)
			continue
		}
		t.sendInPieces(monitor, batch{Round: s.round, Candidates: s.out.Next(now, s.timing.Patience()), Clock: clock, Probe: s.probe})
		pace = min(cmp.Or(pace, time.Hour), s.timing.Pace(0))
	}
	t.beating = pace > 0
	return pace
}

// sendInPieces keeps a backlog within what a network carries at once. Only the last piece may say
// how far the node has come.
func (t *tap) sendInPieces(monitor transport.Addr, rest batch) {
	const mostBytes, overhead = 1 << 20, 128
	for size, n := 0, 0; n < len(rest.Candidates.Items); n++ {
		items := rest.Candidates.Items
		if size >= mostBytes {
			t.host.Link.Send(monitor, &batch{Round: rest.Round, Candidates: stream.Stretch[candidate]{After: rest.Candidates.After, Items: items[:n]}})
			items, size = items[n:], 0
			rest.Candidates, n = stream.Stretch[candidate]{After: rest.Candidates.After + uint64(n), Items: items}, 0
		}
		size += overhead + 2*len(items[n].Key) + len(items[n].Value)
	}
	t.host.Link.Send(monitor, &rest)
}

func (t *tap) Close() {
	close(t.closed)
	t.heartbeat.Wait()
}
