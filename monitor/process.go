package monitor

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/quorum"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// A process is the shell around one monitor of cuts. It lives in region 0.
type process struct {
	watch   *Watch
	link    transport.Link
	terms   *terms
	report  func(Violation)
	through atomic.Int64 // cuts.through, once its violations are reported
	cuts    *cuts        // the handler's own
	nagging sync.WaitGroup

	mu      sync.Mutex
	sources []source
	clock   hlc.Vector
	probe   uint64
	flushes []*flush
}

// A source is the monitor's standing with one detector.
type source struct {
	subscribed bool
	received   uint64
	probe      uint64 // the last that came back
	heard      time.Time
}

// A flush ends when every node has answered its probe, and the monitor has got as
// far as the last of those answers.
type flush struct {
	probe uint64
	until hlc.Time // zero until all have answered
	done  chan struct{}
}

func startProcess(w *Watch, fabric *quorum.Fabric, set *ruleSet, terms *terms, report func(Violation)) *process {
	p := &process{
		watch:   w,
		link:    fabric.Net.Listen(fabric.Net.NewClient(0)),
		terms:   terms,
		report:  report,
		cuts:    newCuts(set, fabric.Ring.Nodes(), terms.Epsilon, w.network.Patience()),
		sources: slices.Repeat([]source{{heard: time.Now()}}, fabric.Ring.Nodes()),
	}
	p.link.Serve(p.handle)
	p.nagging.Go(p.nag)
	return p
}

func (p *process) handle(from transport.Addr, m transport.Message) {
	b, ok := m.(*batch)
	if !ok || p.watch.Err() != nil {
		return
	}
	if b.Refusal != "" {
		p.watch.fail(fmt.Errorf("%v no longer reports to the monitors: %s", from, b.Refusal))
		return
	}
	node := int(from.ID)
	candidates, whole := p.receive(node, b)
	if !whole {
		return
	}
	for _, f := range p.cuts.step(node, candidates, b.Clock) {
		f.Detection = max(0, p.link.Now().Sub(f.cause.Wall()))
		p.report(*f.Violation)
	}
	p.through.Store(int64(p.cuts.through))
	p.finishFlushes()
}

func (p *process) receive(node int, b *batch) (news []candidate, whole bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := &p.sources[node]
	s.subscribed, s.heard = true, time.Now()
	if news, whole = b.Candidates.News(s.received); whole {
		s.received += uint64(len(news))
		s.probe, p.clock = max(s.probe, b.Probe), p.clock.Merge(b.Clock)
	}
	p.tell(node)
	return news, whole
}

func (p *process) tell(node int) {
	ask := &subscription{Received: p.sources[node].received, Clock: p.clock, Probe: p.probe}
	if !p.sources[node].subscribed {
		ask.Terms = p.terms
	}
	p.link.Send(transport.Node(node), ask)
}

// nag subscribes until each detector answers, and notices one that falls silent.
func (p *process) nag() {
	network := p.watch.network
	ticker := time.NewTicker(network.Patience() / 2)
	defer ticker.Stop()
	for {
		p.mu.Lock()
		for node, s := range p.sources {
			if p.tell(node); time.Since(s.heard) > network.Lease() {
				p.watch.fail(fmt.Errorf("node %d has not reported to the monitors for %v", node, network.Lease()))
			}
		}
		p.mu.Unlock()
		select {
		case <-p.watch.Done():
			return
		case <-ticker.C:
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
		if f.until == 0 && !slices.ContainsFunc(p.sources, func(s source) bool { return s.probe < f.probe }) {
			f.until = slices.Max(p.clock)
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
		p.link.Send(transport.Node(node), &subscription{Cancel: true}) // if lost, the lease runs out
	}
	p.link.Close()
}
