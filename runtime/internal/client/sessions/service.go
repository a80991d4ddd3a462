// Package sessions runs a process's transactions. They are an engine's source of work, as a job that never ends would be.
package sessions

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/plan"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/tally"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// serviceName stands for a job's name in the rollbacks and spans of transactions.
const serviceName = "transactions"

// A Service has an engine in each region where the process has had a transaction.
type Service struct {
	host    *engine.Host
	nonce   string
	ctx     context.Context
	stop    context.CancelCauseFunc
	tally   tally.Tally
	count   atomic.Int64 // of transactions
	terms   atomic.Pointer[terms]
	working sync.WaitGroup

	mu    sync.Mutex
	sites map[int]*site // by region
}

// Options are runtime.TxOptions.
type Options struct {
	Predicates  []monitor.Predicate
	OnEvent     func(tally.Event)
	OnViolation func(monitor.Violation)
	OnWarning   func(monitor.Warning)
}

type terms struct {
	Options
	rules txn.Rules
}

// NewService returns a service that lasts until ctx ends or it is closed. It starts nothing before its first transaction.
func NewService(ctx context.Context, h *engine.Host) *Service {
	s := &Service{host: h, nonce: plan.NewNonce(), sites: map[int]*site{}}
	s.ctx, s.stop = context.WithCancelCause(ctx)
	s.terms.Store(&terms{})
	s.tally.Metrics = h.Metrics
	s.tally.OnEvent = func(e tally.Event) {
		if hear := s.terms.Load().OnEvent; hear != nil {
			hear(e)
		}
	}
	s.tally.OnViolation = func(v monitor.Violation) {
		if hear := s.terms.Load().OnViolation; hear != nil {
			hear(v)
		}
	}
	return s
}

// Configure sets the options of the transactions that follow.
func (s *Service) Configure(o Options) (err error) {
	t := &terms{o, txn.Rules{Refuses: len(o.Predicates) > 0}}
	if t.rules.Refuses {
		if t.rules.Guard, err = monitor.NewGuard(o.Predicates); err != nil {
			return err
		}
	}
	s.mu.Lock()
	err = context.Cause(s.ctx)
	if err == nil && t.rules.Refuses {
		t.rules.Audit = monitor.StartAudit(s.ctx, s.host.Store, o.Predicates, s.host.Warner(serviceName, o.OnWarning))
	}
	if err == nil {
		t = s.terms.Swap(t)
	}
	s.mu.Unlock()
	t.rules.EndAudit(s.ctx, false)
	return err
}

// NewSession returns a session that runs in region.
func (s *Service) NewSession(region int) *Session {
	return &Session{service: s, region: region, slots: make(chan struct{}, MaxPending)}
}

// Context ends, with the cause, once the service takes no more transactions.
func (s *Service) Context() context.Context { return s.ctx }

// Summary sums up the transactions so far.
func (s *Service) Summary() tally.Summary { return s.tally.Total() }

// Close fails the transactions that have not been sent, and sees the others through.
func (s *Service) Close(cause error) {
	s.mu.Lock()
	s.stop(cause)
	s.mu.Unlock()
	s.working.Wait()
	s.terms.Load().rules.EndAudit(s.ctx, false)
}

// enter has Close end the context returned, and wait until leave is called.
func (s *Service) enter(ctx context.Context) (_ context.Context, leave func(), _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := context.Cause(s.ctx); err != nil {
		return nil, nil, err
	}
	s.working.Add(1)
	ctx, cancel := context.WithCancelCause(ctx)
	unwatch := context.AfterFunc(s.ctx, func() { cancel(context.Cause(s.ctx)) })
	return ctx, func() {
		unwatch()
		cancel(nil)
		s.working.Done()
	}, nil
}

// trace starts a transaction's span, under which its attempts start theirs.
func (s *Service) trace(ctx context.Context) (context.Context, trace.Span) {
	if s.host.Tracer == nil {
		return ctx, trace.SpanFromContext(context.Background())
	}
	return s.host.Tracer.Start(ctx, "mulligan.transaction")
}

func endSpan(span trace.Span, err error) {
	if err != nil {
		span.SetStatus(codes.Error, err.Error())
	}
	span.End()
}

func (s *Service) nextNumber() int { return int(s.count.Add(1) - 1) }

// A site is the service in one region. It is an engine.Source, and the engine's lock guards it.
type site struct {
	engine.NoTasks // sessions add theirs when they are due
	*engine.Engine
	busy map[*Session]struct{} // those with a transaction that has not committed
	// since is when it last began to have work, and active when it last had any.
	since, active time.Time
}

func (s *Service) siteIn(region int) (*site, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := context.Cause(s.ctx); err != nil {
		return nil, err
	} else if s.sites[region] != nil {
		return s.sites[region], nil
	}
	here := &site{busy: map[*Session]struct{}{}}
	here.Engine = s.host.New(s.ctx, engine.Config{
		Join:   protocol.Join{Job: serviceName, Run: s.nonce, Process: s.nonce, Client: region, Workers: 1, Registrations: 1, Service: true, Strategy: protocol.Selective},
		Region: region, Mode: engine.Optimistic, R: 1, W: 1, Tally: &s.tally, Caller: s.ctx, Fail: s.stop,
		Tolerate: func(err error) bool {
			here.cancel(err, true)
			return true
		},
	}, here)
	s.sites[region] = here
	s.working.Go(func() {
		here.Run(func() {
			<-s.ctx.Done()
			here.Update(func() { here.cancel(context.Cause(s.ctx), false) })
		})
		here.Update(func() { here.cancel(context.Cause(s.ctx), true) })
	})
	return here, nil
}

// Tend gives up on a coordinator that has long been silent, and on a registration that has long been idle.
func (s *site) Tend(now time.Time) engine.Standing {
	// An engine without work leaves, so that nobody's decisions wait for its bound. Joining again costs its next transaction a round
	// trip to the coordinator.
	const restAfter = 30 * time.Second
	if len(s.busy) == 0 {
		return engine.Standing{Asleep: true, Resting: now.Sub(s.active) > restAfter}
	}
	if silent := min(now.Sub(s.since), now.Sub(s.Heard())); silent > 3*s.Timing().Lease() {
		s.cancel(coordinatorSilent(silent), true)
		s.since = now
	}
	s.active = now
	return engine.Standing{}
}

// cancel has no transaction attempted again. The open attempts are still seen through, and unless impatient, waited for.
func (s *site) cancel(cause error, impatient bool) {
	for session := range s.busy {
		for _, p := range slices.Clone(session.queue) {
			p.impatient = p.impatient || impatient
			p.cancel(cause)
			p.review()
		}
	}
}

// coordinatorSilent is kv.ErrUnavailable without its words, which are about replicas.
type coordinatorSilent time.Duration

func (d coordinatorSilent) Error() string {
	return fmt.Sprintf("the coordinator has been silent for %v", time.Duration(d).Round(time.Second))
}

func (coordinatorSilent) Unwrap() error { return kv.ErrUnavailable }
