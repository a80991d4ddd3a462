package monitor

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/detector"
	"github.com/mulligan-kv/mulligan/internal/store/distance"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/rule"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// A process is the shell around one monitor of cuts.
type process struct {
	cfg     Config
	fabric  *quorum.Fabric
	meter   *distance.Meter
	link    transport.Link
	terms   *detector.Terms
	through atomic.Int64 // cuts.through, once its violations are reported
	closed  <-chan struct{}
	denials chan<- error // the first refusal for want of a role goes here, and later ones are dropped
	nagging sync.WaitGroup

	mu      sync.Mutex
	cuts    *cuts
	sources []source
	clock   hlc.Vector
	probe   uint64
	flushes []*flush
}

// A source is the monitor's standing with one detector.
type source struct {
	round      uint64
	subscribed bool
	lost       bool // it has not answered since the last round failed
	received   uint64
	probe      uint64 // the last that came back
	heard      time.Time
}

// A flush ends when every node that is not lost has answered its probe, and the monitor has got as
// far as the last of those answers.
type flush struct {
	probe uint64
	until hlc.Time // zero until all have answered
	done  chan struct{}
}

func startProcess(fabric *quorum.Fabric, cfg Config, set *rule.Set, index int, w *Watch) *process {
	meter := fabric.Meter(fabric.Home())
	p := &process{
		cfg:     cfg,
		meter:   meter,
		link:    fabric.Net.Listen(fabric.Net.NewClient(fabric.Home())),
		terms:   &detector.Terms{Predicates: specs(Portable(cfg.Predicates)), Share: detector.Share{Index: index, Of: cfg.Monitors}, Epsilon: cfg.Epsilon},
		closed:  w.closed,
		denials: w.denials,
		fabric:  fabric,
		cuts:    newCuts(set, 0, cfg.Epsilon, meter.Survey().RetryTimeout()),
	}
	p.follow(fabric.Membership())
	p.link.Serve(p.handle)
	p.nagging.Go(p.nag)
	return p
}

// follow has the monitor wait for the members, and for no other node.
func (p *process) follow(m *wire.Membership) {
	for node := range m.Nodes {
		if node == len(p.sources) {
			p.sources, p.cuts.nodes = append(p.sources, source{heard: time.Now()}), append(p.cuts.nodes, feed{})
		}
		if s := &p.sources[node]; !m.Has(node) && !s.lost {
			*s = source{round: s.round + 1, lost: true}
			p.cuts.lose(node)
		}
	}
}

func (p *process) handle(from transport.Addr, m transport.Message) {
	b, ok := m.(*detector.Batch)
	if !ok || !p.fabric.Membership().Has(int(from.ID)) {
		return
	}
	if b.Denial != nil {
		select {
		case p.denials <- b.Denial:
		default:
		}
		return
	}
	found, through := p.receive(int(from.ID), b)
	for _, f := range found {
		f.Detection = max(0, p.link.Now().Sub(f.cause.Wall()))
		p.cfg.OnViolation(*f.Violation)
	}
	p.through.Store(int64(through))
	p.finishFlushes()
}

func (p *process) receive(node int, b *detector.Batch) (found []finding, through hlc.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if node >= len(p.sources) {
		return nil, p.cuts.through
	}
	switch s := &p.sources[node]; {
	case b.Round != s.round:
	case b.Refusal != "":
		p.lose(node, b.Refusal)
	case slices.ContainsFunc(b.Candidates.Items, func(c detector.Candidate) bool {
		return c.Interval.Process != node || !p.cuts.set.Has(c.Rule, c.Literal)
	}):
		p.lose(node, "it sent a candidate that was not asked for")
	case b.Clock.At(node) > hlc.FromWall(p.link.Now()).Add(hlc.DefaultMaxOffset):
		p.lose(node, "its clock is too far ahead")
	default:
		s.subscribed, s.lost, s.heard = true, false, time.Now()
		news, whole := b.Candidates.News(s.received)
		if whole {
			s.received += uint64(len(news))
			s.probe, p.clock = max(s.probe, b.Probe), p.clock.Merge(b.Clock)
		}
		if p.tell(node); whole {
			found = p.cuts.step(node, news, b.Clock)
		}
	}
	return found, p.cuts.through
}

// lose does without a node, until it answers a new subscription.
func (p *process) lose(node int, why string) {
	s := &p.sources[node]
	if !s.lost && p.cfg.OnGap != nil {
		p.cfg.OnGap(fmt.Errorf("node %d is not monitored for now: %s", node, why))
	}
	*s = source{round: s.round + 1, lost: true}
	p.cuts.lose(node)
}

func (p *process) tell(node int) {
	s := &p.sources[node]
	ask := &detector.Subscription{Round: s.round, Received: s.received, Clock: p.clock, Probe: p.probe, RoundTrip: p.meter.Survey().Farthest}
	if !s.subscribed {
		ask.Terms = p.terms
	}
	p.link.Send(transport.Node(node), ask)
}

// nag subscribes until each detector answers, and notices one that falls silent.
func (p *process) nag() {
	for {
		timing := p.meter.Survey().Timing
		p.mu.Lock()
		p.cuts.memory = timing.RetryTimeout()
		members := p.fabric.Membership()
		p.follow(members)
		for node, s := range p.sources {
			if !members.Has(node) {
				continue
			} else if !s.lost && time.Since(s.heard) > timing.Lease() {
				p.lose(node, "it has been silent for "+timing.Lease().Round(time.Millisecond).String())
			}
			p.tell(node)
		}
		p.mu.Unlock()
		select {
		case <-p.closed:
			return
		case <-time.After(timing.RetryTimeout() / 2):
		}
	}
}

func (p *process) flush() <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.probe++
	f := &flush{probe: p.probe, done: make(chan struct{})}
	p.flushes = append(p.flushes, f)
	return f.done
}

func (p *process) finishFlushes() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.flushes = slices.DeleteFunc(p.flushes, func(f *flush) bool {
		if f.until == 0 && !slices.ContainsFunc(p.sources, func(s source) bool { return !s.lost && s.probe < f.probe }) {
			f.until = slices.Max(append(slices.Clip(p.clock), 0))
		}
		done := f.until != 0 && f.until <= p.cuts.through
		if done {
			close(f.done)
		}
		return done
	})
}

func (p *process) stop() {
	p.nagging.Wait()
	for node := range p.sources {
		p.link.Send(transport.Node(node), &detector.Subscription{Cancel: true}) // if lost, the lease runs out
	}
	p.link.Close()
}
