package runtime

import (
	"context"

	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/sessions"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
)

// Do runs one transaction, and returns once it has committed and its effects have been called. It is safe for concurrent use.
// The transaction is serial with all other tasks and transactions on the cluster, and sees those that committed before the call.
//
// Like a task, run may be called several times, though never twice at once nor after Do has returned. Its error comes back as it is,
// and its panic or Goexit as a [TaskError], once its reads have proved fresh. Nothing is written then, nor after a [PredicateError].
//
// A run that writes nothing is called at most twice, however often its keys change. [Cluster.View] is much quicker for such a function,
// but may lack the last commits of other processes.
//
// A run that blocks holds other transactions up for a few seconds at most. If they then change what it read, or if it takes more
// than [MaxTransactionTime] and ctx has no deadline, its context ends, and Do returns [ErrBlocked] once run has returned.
//
// If ctx ends first, the error wraps its cause. If the coordinator is silent for three leases, it wraps
// [github.com/mulligan-kv/mulligan/kv.ErrUnavailable]. Either wraps [ErrInDoubt] too if the transaction may still commit, and
// its effects are called if it does. With any other error it has not, and never will.
func (c *Cluster) Do(ctx context.Context, run func(*Tx) error) error {
	return publish(c.inner.Do(ctx, lowerRun(run)), false)
}

// MaxTransactionTime is how long one run of a transaction's function may take, unless its context has a deadline.
const MaxTransactionTime = engine.MaxTransactionTime // one minute

// Call is [Cluster.Do] for a transaction with a result. It returns that of the attempt that committed, or T's zero with an error.
func Call[T any](ctx context.Context, c *Cluster, run func(*Tx) (T, error)) (result T, err error) {
	var last T
	if err = c.Do(ctx, func(tx *Tx) (err error) {
		last, err = run(tx)
		return err
	}); err == nil {
		result = last
	}
	return result, err
}

func lowerRun(run func(*Tx) error) func(*txn.Tx) error {
	return func(tx *txn.Tx) error { return run(&Tx{tx}) }
}

// A Session runs transactions in the order given, one at a time. Each sees those before it without waiting for their
// commit, and if one is rolled back, those after it are run again in order. One that fails is left out, and the
// others go on. A Session is safe for concurrent use. While idle it holds nothing, so it needs no closing.
type Session struct{ inner *sessions.Session }

// MaxPending is the most transactions that a session has unfinished.
const MaxPending = sessions.MaxPending // 1,024

// NewSession returns an empty session.
func (c *Cluster) NewSession() *Session { return &Session{c.inner.NewSession()} }

// Go adds a transaction to the session. It does not wait for it to run or commit, but blocks while [MaxPending] are unfinished.
// Once ctx has ended, the transaction is not attempted again. Its effects are called in the session's order, so none may
// wait for a later transaction of the same session.
func (s *Session) Go(ctx context.Context, run func(*Tx) error) *Pending {
	return &Pending{s.inner.Go(ctx, lowerRun(run))}
}

// A Pending is a transaction of a session, or a step of a [Lead].
type Pending struct {
	inner interface{ Wait(context.Context) error }
}

// Wait returns what [Cluster.Do] would. If ctx ends first, the error wraps [ErrInDoubt], and Wait may be called again.
func (p *Pending) Wait(ctx context.Context) error {
	return publish(p.inner.Wait(ctx), false)
}

// TxOptions are those of a process's transactions, from [Cluster.Do] and from sessions.
type TxOptions struct {
	// Predicates state what a transaction may never make true. One that would is refused with a [PredicateError].
	Predicates []monitor.Predicate
	// These are as in [Options]. An event's Task numbers the transactions from 0, and its Client is their region.
	OnEvent     func(Event)
	OnViolation func(monitor.Violation)
	OnWarning   func(monitor.Warning)
}

// Configure sets the options of this process's transactions from now on.
func (c *Cluster) Configure(o TxOptions) error {
	return c.inner.Service().Configure(sessions.Options{
		Predicates: o.Predicates, OnEvent: lowerEvents(o.OnEvent), OnViolation: o.OnViolation, OnWarning: o.OnWarning,
	})
}

// Transactions sums up this process's transactions so far. Those that failed with fresh reads count as committed.
func (c *Cluster) Transactions() Summary { return summarize(c.inner.Service().Summary()) }

// Sites returns the cluster as each region of a simulated network has it, for transactions, views and watchers to run there. Each
// counts as a process of its own for [Cluster.Committed]. On a real
// network it returns only c. Closing one closes all.
func (c *Cluster) Sites() (sites []*Cluster) {
	for _, site := range c.inner.Sites() {
		sites = append(sites, &Cluster{site})
	}
	return sites
}
