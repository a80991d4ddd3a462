package client

import (
	"context"
	"sync"
	"sync/atomic"

	"go.opentelemetry.io/otel/trace"

	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// ServiceName stands for a job's name in the rollbacks and spans of transactions.
const ServiceName = "transactions"

// A Service runs a process's transactions. It is a job that never ends, with a client in each region that has had one.
type Service struct {
	run     *run
	ctx     context.Context
	count   atomic.Int64 // of transactions
	terms   atomic.Pointer[terms]
	working sync.WaitGroup

	mu      sync.Mutex
	clients map[int]*client // by region
}

// ServiceOptions are runtime.TxOptions.
type ServiceOptions struct {
	Predicates  []monitor.Predicate
	OnEvent     func(Event)
	OnViolation func(monitor.Violation)
	OnWarning   func(monitor.Warning)
}

type terms struct {
	ServiceOptions
	rules
}

// NewService returns a service that lasts until ctx ends or it is closed. It starts nothing before its first transaction.
func (h *Host) NewService(ctx context.Context) *Service {
	s := &Service{clients: map[int]*client{}}
	s.terms.Store(&terms{})
	ctx, stop := context.WithCancelCause(ctx)
	s.ctx = ctx
	s.run, _ = h.newRun(ctx, Job{Mode: Optimistic, Rollback: protocol.Selective, NoAdapt: true, Clients: 1, R: 1, W: 1, // no predicate, so no error
		OnEvent: func(e Event) {
			if hear := s.terms.Load().OnEvent; hear != nil {
				hear(e)
			}
		},
		OnViolation: func(v monitor.Violation) {
			if hear := s.terms.Load().OnViolation; hear != nil {
				hear(v)
			}
		},
	})
	s.run.Name, s.run.service, s.run.fail, s.run.plan = ServiceName, true, stop, s.run.alone()
	return s
}

// Configure sets the options of the transactions that follow.
func (s *Service) Configure(o ServiceOptions) (err error) {
	t := &terms{o, rules{refuses: len(o.Predicates) > 0}}
	if t.refuses {
		if t.guard, err = monitor.NewGuard(o.Predicates); err != nil {
			return err
		}
	}
	s.mu.Lock()
	if err = context.Cause(s.ctx); err == nil && t.refuses {
		t.audit.predicates = monitor.StartAudit(s.ctx, s.run.host.Store, o.Predicates, s.run.host.warner(ServiceName, o.OnWarning))
	}
	if err == nil {
		t = s.terms.Swap(t)
	}
	s.mu.Unlock()
	t.audit.end(s.ctx, false)
	return err
}

// NewSession returns a session that runs in region.
func (s *Service) NewSession(region int) *Session {
	return &Session{service: s, region: region, slots: make(chan struct{}, MaxPending)}
}

// Summary sums up the transactions so far.
func (s *Service) Summary() Summary { return s.run.tally.total() }

// Close fails the transactions that have not been sent, and sees the others through.
func (s *Service) Close(cause error) {
	s.mu.Lock()
	s.run.fail(cause)
	s.mu.Unlock()
	s.working.Wait()
	s.terms.Load().audit.end(s.ctx, false)
}

func (s *Service) clientIn(region int) (*client, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := context.Cause(s.ctx); err != nil {
		return nil, err
	}
	if s.clients[region] == nil {
		c := s.run.newClient(region, region, nil)
		c.mu.Lock()
		c.intake = &intake{busy: map[*Session]struct{}{}, written: map[string]*attempt{}}
		c.mu.Unlock()
		s.clients[region] = c
		s.working.Go(func() { c.serve(s.ctx, s.working.Go) })
	}
	return s.clients[region], nil
}

// trace starts a transaction's span, under which its attempts start theirs.
func (s *Service) trace(ctx context.Context) (context.Context, trace.Span) {
	if s.run.host.Tracer == nil {
		return ctx, trace.SpanFromContext(context.Background())
	}
	return s.run.host.Tracer.Start(ctx, "mulligan.transaction")
}
