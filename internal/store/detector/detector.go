// Package detector is the part of a monitor that runs inside a node. For each monitor that subscribes, it sends every
// interval in which one of that monitor's literals held here, in order, or else says that it has given the monitor up.
package detector

import (
	"cmp"
	"strings"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/distance"
	"github.com/mulligan-kv/mulligan/internal/store/rule"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/transport/stream"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// maxUnacked bounds the candidates that a detector keeps for one monitor.
const maxUnacked = 1 << 22

// A Host is a node, as its detector sees it.
type Host struct {
	ID, Nodes int
	Link      transport.Link
	// Scan visits the node's keys in order from start on, until visit returns false.
	Scan func(start string, visit func(key string, versions retrolog.Versions) bool) error
}

// A Detector watches one node. All its methods but Close are called from the node's handler.
type Detector struct {
	host Host

	mu          sync.Mutex // held from Enter to Leave
	index       Index
	clock       *hlc.VectorClock
	now         hlc.Vector // of the event in progress; nil if nobody watches
	subscribers map[transport.Addr]*subscriber
	beating     bool

	closed    chan struct{}
	heartbeat sync.WaitGroup
}

type subscriber struct {
	Interest
	out          stream.Sender[Candidate]
	round, probe uint64
	heard        time.Time
	timing       distance.Timing
}

// New returns a detector that nobody has subscribed to.
func New(host Host) *Detector {
	d := &Detector{host: host, index: Index{Node: host.ID}, subscribers: map[transport.Addr]*subscriber{}, closed: make(chan struct{})}
	d.resetClock()
	return d
}

func (d *Detector) resetClock() {
	// Each monitor has its own epsilon, which can as well be applied on sending.
	d.clock = hlc.NewVectorClock(hlc.New(hlc.Config{Source: d.host.Link.Now}), d.host.ID, d.host.Nodes, hlc.Infinite)
}

// Enter begins an event, a request or an undo, whose message carried this vector.
func (d *Detector) Enter(received hlc.Vector) {
	d.mu.Lock()
	if d.now = nil; len(d.subscribers) > 0 {
		d.now = d.clock.Tick(received)
	}
}

// Leave ends the event, and returns the vector for its reply.
func (d *Detector) Leave() hlc.Vector {
	defer d.mu.Unlock()
	return d.now
}

// Changed says, within an event, that a key has another newest version: one just written, or one that an undo has uncovered.
func (d *Detector) Changed(key string, newest retrolog.Version, written bool) {
	cause := d.now.At(d.host.ID)
	if written {
		cause = newest.Stamp.Time
	}
	d.index.Changed(key, newest, d.now, cause)
}

// Handle takes in a monitor's message.
func (d *Detector) Handle(from transport.Addr, ask *Subscription) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.now = d.clock.Tick(ask.Clock)
	s := d.subscribers[from]
	switch {
	case ask.Cancel:
		d.dismiss(from)
	case s != nil && ask.Round < s.round:
	case s != nil && ask.Round == s.round:
		s.heard, s.probe = time.Now(), max(s.probe, ask.Probe)
		s.timing = distance.Timing{}.Reaching(ask.RoundTrip)
		s.out.Ack(ask.Received, s.heard)
	case ask.Terms == nil:
		d.host.Link.Send(from, &Batch{Round: ask.Round, Refusal: "it has restarted, or given the monitor up"})
	default:
		d.dismiss(from)
		if err := d.subscribe(from, ask); err != nil {
			d.dismiss(from)
			d.host.Link.Send(from, &Batch{Round: ask.Round, Refusal: err.Error()})
		}
	}
}

// subscribe starts a monitor off with the literals that hold already.
func (d *Detector) subscribe(from transport.Addr, ask *Subscription) error {
	terms := ask.Terms
	set, err := rule.NewSet(terms.Predicates)
	if err != nil {
		return err
	}
	if d.now[d.host.ID] > hlc.FromWall(d.host.Link.Now()).Add(hlc.DefaultMaxOffset) {
		// The node's time leapt ahead and came back. Every monitor has given it up.
		d.resetClock()
		d.now = d.clock.Tick(nil)
	}
	s := &subscriber{round: ask.Round, heard: time.Now(), timing: distance.Timing{}.Reaching(ask.RoundTrip)}
	s.Interest = Interest{Set: set, Share: terms.Share, Send: func(c Candidate) {
		in := &c.Interval
		if in.Start = in.Start.Bounded(in.Process, terms.Epsilon); in.End != nil {
			in.End = in.End.Bounded(in.Process, terms.Epsilon)
		}
		s.out.Push(c)
	}}
	d.subscribers[from] = s
	d.index.Add(&s.Interest)
	if !d.beating {
		d.beating = true
		d.heartbeat.Go(d.beat)
	}
	for _, prefix := range set.Prefixes() {
		err := d.host.Scan(prefix, func(key string, versions retrolog.Versions) bool {
			if !strings.HasPrefix(key, prefix) {
				return false
			}
			set.Index.Along(key, func(l *rule.Literal, rest string) {
				relevance{&s.Interest, l}.note(d.host.ID, key, rest, versions.Newest(), d.now, d.now[d.host.ID])
			})
			return len(s.out.Unacked()) <= maxUnacked
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// Reshape gives every monitor up, as the node has other keys now, or other peers. They subscribe again.
func (d *Detector) Reshape(nodes int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for monitor := range d.subscribers {
		d.dismiss(monitor)
	}
	d.host.Nodes = nodes
	d.resetClock()
}

func (d *Detector) dismiss(monitor transport.Addr) {
	if s := d.subscribers[monitor]; s != nil {
		d.index.remove(&s.Interest)
		delete(d.subscribers, monitor)
	}
}

// beat sends batches for as long as anyone subscribes.
func (d *Detector) beat() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for pace := d.sendBatches(); pace > 0; pace = d.sendBatches() {
		timer.Reset(pace)
		select {
		case <-d.closed:
			return
		case <-timer.C:
		}
	}
}

// sendBatches returns when the next are due, or zero if nobody is left to get them.
func (d *Detector) sendBatches() (pace time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	now, clock := time.Now(), d.clock.Tick(nil)
	for monitor, s := range d.subscribers {
		if now.Sub(s.heard) > s.timing.Lease() || len(s.out.Unacked()) > maxUnacked {
			d.dismiss(monitor)
			continue
		}
		d.sendInPieces(monitor, Batch{Round: s.round, Candidates: s.out.Next(now, s.timing.RetryTimeout()), Clock: clock, Probe: s.probe})
		pace = min(cmp.Or(pace, time.Hour), s.timing.Pace(0))
	}
	d.beating = pace > 0
	return pace
}

// sendInPieces keeps a backlog within what a network carries at once. Only the last piece may say
// how far the node has come.
func (d *Detector) sendInPieces(monitor transport.Addr, rest Batch) {
	const mostBytes, overhead = 1 << 20, 128
	size := func(c *Candidate) int { return overhead + 2*len(c.Key) + len(c.Value) }
	rest.Candidates = rest.Candidates.Split(mostBytes, size, func(piece stream.Stretch[Candidate]) {
		d.host.Link.Send(monitor, &Batch{Round: rest.Round, Candidates: piece})
	})
	d.host.Link.Send(monitor, &rest)
}

// Close stops the batches.
func (d *Detector) Close() {
	close(d.closed)
	d.heartbeat.Wait()
}
