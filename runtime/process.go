package runtime

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/mulligan-kv/mulligan/internal/quorum"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// A coordinatorProcess is the shell around a coordinator.
type coordinatorProcess struct {
	link    transport.Link
	network transport.Profile
	journal *journal
	tracer  trace.Tracer

	mu   sync.Mutex
	core *coordinator

	// alive ends when the process does, with the reason.
	alive   context.Context
	stop    context.CancelCauseFunc
	wake    chan struct{}
	running sync.WaitGroup
}

var errClosed = errors.New("the cluster was closed")

func startCoordinator(fabric *quorum.Fabric, journal *journal, tracer trace.Tracer) (*coordinatorProcess, error) {
	from, unfinished, err := journal.load()
	if err != nil {
		return nil, err
	}
	p := &coordinatorProcess{
		link:    fabric.Net.Listen(transport.Coordinator),
		network: fabric.Net.Profile(),
		journal: journal,
		tracer:  tracer,
		wake:    make(chan struct{}, 1),
	}
	p.alive, p.stop = context.WithCancelCause(context.Background())
	p.core = newCoordinator(fabric.Ring.Nodes(), fabric.Replicas, p.network, from, unfinished, p.link.Now())
	p.link.Serve(func(from transport.Addr, m transport.Message) {
		p.mu.Lock()
		p.core.receive(from, m, p.link.Now())
		p.mu.Unlock()
		signal(p.wake)
	})
	p.running.Go(p.loop)
	return p, nil
}

// loop ticks when there is news, but no more often than the pace, so that
// violations which come close together share a rollback and an fsync.
func (p *coordinatorProcess) loop() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		began := time.Now()
		members, err := p.step()
		if err != nil {
			p.stop(fmt.Errorf("the coordinator cannot write its journal: %w", err))
			return
		}
		time.Sleep(p.network.Pace(members) - time.Since(began))
		timer.Reset(p.network.Patience() / 4)
		select {
		case <-p.alive.Done():
			return
		case <-p.wake:
		case <-timer.C:
		}
	}
}

func (p *coordinatorProcess) step() (members int, err error) {
	p.mu.Lock()
	out := p.core.tick(p.link.Now())
	members = len(p.core.members)
	p.mu.Unlock()

	for i := range out.finished {
		traceRollback(p.tracer, &out.finished[i])
	}
	if out.state != nil {
		if err := p.journal.write(*out.state, append(out.decided, out.finished...)); err != nil {
			return 0, err
		}
	}
	p.mu.Lock()
	p.core.written(p.link.Now())
	p.mu.Unlock()
	for _, m := range out.messages {
		p.link.Send(m.to, m.msg)
	}
	return members, nil
}

// awaitRecovery returns once the store shows only what is committed.
func (p *coordinatorProcess) awaitRecovery() error {
	ctx, cancel := context.WithTimeoutCause(p.alive, time.Minute, errors.New("the nodes have not undone what was left open"))
	defer cancel()
	for ctx.Err() == nil {
		p.mu.Lock()
		recovered := p.core.recovered()
		p.mu.Unlock()
		if recovered {
			return nil
		}
		time.Sleep(p.network.Pace(0))
	}
	return context.Cause(ctx)
}

func (p *coordinatorProcess) close() error {
	p.stop(errClosed)
	p.running.Wait()
	p.link.Close()
	if cause := context.Cause(p.alive); !errors.Is(cause, errClosed) {
		return errors.Join(cause, p.journal.close())
	}
	_, err := p.step()
	return errors.Join(err, p.journal.close())
}

// signal wakes whoever waits on c, now or next.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
