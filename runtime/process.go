package runtime

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"go.opentelemetry.io/otel/metric"

	"github.com/mulligan-kv/mulligan/internal/distance"
	"github.com/mulligan-kv/mulligan/internal/quorum"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/wire"
)

// A coordinatorProcess is the shell around a coordinator.
type coordinatorProcess struct {
	link        transport.Link
	meter       *distance.Meter
	journal     *journal
	instruments *instruments
	gauges      metric.Registration

	mu   sync.Mutex
	core *coordinator

	failed     func(error) // called if it cannot go on
	failure    error       // the loop's own, until it has ended
	wake, stop chan struct{}
	running    sync.WaitGroup
}

func startCoordinator(fabric *quorum.Fabric, journal *journal, instruments *instruments, failed func(error)) (*coordinatorProcess, error) {
	from, unfinished, err := journal.load()
	if err != nil {
		return nil, err
	}
	p := &coordinatorProcess{
		link:        fabric.Net.Listen(transport.Coordinator),
		meter:       fabric.Meter(fabric.Home()),
		journal:     journal,
		instruments: instruments,
		failed:      failed,
		wake:        make(chan struct{}, 1),
		stop:        make(chan struct{}),
	}
	p.core = newCoordinator(fabric.Ring.Nodes(), fabric.Replicas, from, unfinished, time.Now())
	if p.gauges, err = p.gauge(); err != nil {
		p.link.Close()
		return nil, err
	}
	p.link.Serve(func(from transport.Addr, m transport.Message) {
		if ping, ok := m.(*wire.Ping); ok { // at once, or it would measure the journal
			p.link.Send(from, (*wire.Pong)(ping))
			return
		}
		p.mu.Lock()
		p.core.receive(from, m, p.now())
		p.mu.Unlock()
		signal(p.wake)
	})
	p.running.Go(p.loop)
	return p, nil
}

// now returns the steady time, and keeps the core's time of day right. The caller holds p.mu.
func (p *coordinatorProcess) now() time.Time {
	now := time.Now()
	p.core.setSkew(p.link.Now().Round(0).Sub(now.Round(0)))
	return now
}

// loop ticks when there is news, but no more often than the pace, so that
// violations which come close together share a rollback and an fsync.
func (p *coordinatorProcess) loop() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		began := time.Now()
		members, timing, err := p.step()
		if err != nil {
			p.failure = fmt.Errorf("the coordinator has stopped: %w", err)
			p.failed(p.failure)
			return
		}
		time.Sleep(timing.Pace(members) - time.Since(began))
		timer.Reset(timing.Patience() / 4)
		select {
		case <-p.stop:
			return
		case <-p.journal.deposed():
			p.failure = fmt.Errorf("the coordinator has stopped: %w", errDeposed)
			p.failed(p.failure)
			return
		case <-p.wake:
		case <-timer.C:
		}
	}
}

func (p *coordinatorProcess) step() (members int, timing distance.Timing, err error) {
	p.mu.Lock()
	p.core.survey = p.meter.Survey()
	out := p.core.tick(p.now())
	members, timing = len(p.core.members), p.core.timing
	p.mu.Unlock()

	if out.fatal != nil {
		return 0, timing, out.fatal
	}
	p.instruments.tell(&out)
	if out.state != nil {
		if err := p.journal.write(*out.state, append(out.decided, out.finished...)); err != nil {
			return 0, timing, err
		}
	}
	p.mu.Lock()
	p.core.written(p.now())
	p.mu.Unlock()
	for _, m := range out.messages {
		p.link.Send(m.to, m.msg)
	}
	return members, timing, nil
}

// awaitRecovery returns once the store shows only what is committed.
func (p *coordinatorProcess) awaitRecovery(ctx context.Context) error {
	ctx, cancel := context.WithTimeoutCause(ctx, time.Minute, errors.New("the nodes have not undone what was left open"))
	defer cancel()
	for ctx.Err() == nil {
		p.mu.Lock()
		recovered := p.core.ready() && !p.core.marks.Settled.Before(p.core.tentative)
		p.mu.Unlock()
		if recovered {
			return nil
		}
		time.Sleep(p.meter.Survey().Pace(0))
	}
	return context.Cause(ctx)
}

// halt stops the process where it is, and leaves its journal open.
func (p *coordinatorProcess) halt() *journal {
	close(p.stop)
	p.running.Wait()
	p.link.Close()
	_ = p.gauges.Unregister() // at worst the last readings stay
	return p.journal
}

func (p *coordinatorProcess) close() error {
	if p.halt(); p.failure == nil {
		_, _, p.failure = p.step() // the last clients may have left since the last tick
	}
	return errors.Join(p.failure, p.journal.close())
}

// signal wakes whoever waits on c, now or next.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
