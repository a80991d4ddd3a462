package runtime

import (
	"context"

	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/sessions"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
)

// Do runs one transaction, and returns once it has committed and its effects have been called. Transactions are
// strictly serializable: they behave as if they ran one at a time, with each other and with the tasks of every job, and
// each sees all that had committed before the call. Any number of goroutines may call Do at once.
//
// After a conflict, run is called again, so it must change nothing except through its Tx. It is never called twice at
// once, or after Do has returned. If it writes nothing, it is called at most twice. [Cluster.View] is much quicker for
// such a function, but may lack the latest commits of other processes.
//
// If run returns an error, Do first checks that its reads were up to date, and then returns that error unchanged. A
// panic or a Goexit comes back as a [TaskError], and a broken predicate as a [PredicateError]. Nothing is written in
// these cases.
//
// A run that blocks delays other transactions for a few seconds at most. Its [Tx.Context] ends if they then change what
// it has read, or if it takes longer than [MaxTransactionTime] while ctx has no deadline. Do then returns [ErrBlocked],
// once run has returned.
//
// If ctx ends, the error wraps its cause. If the coordinator is silent for about ten seconds, the error wraps
// [github.com/mulligan-kv/mulligan/kv.ErrUnavailable]. Either error also wraps [ErrInDoubt] if the transaction may
// still commit, and its effects are then called if it does. With any other error, the transaction has not committed and
// never will.
func (c *Cluster) Do(ctx context.Context, run func(*Tx) error) error {
	return publish(c.inner.Do(ctx, lowerRun(run)), false)
}

// MaxTransactionTime is how long one run of a transaction's function may take, unless its context has a deadline.
const MaxTransactionTime = engine.MaxTransactionTime // one minute

// Call is [Cluster.Do] for a function that returns a value. It returns the value from the attempt that committed. With
// an error, it returns T's zero value.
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

// A Session runs transactions in the order given. Each sees the writes of the ones before it without waiting for them
// to commit, so a series of dependent transactions is much quicker than with [Cluster.Do].
//
// If a transaction is rolled back, it and the ones after it run again in order. If one fails, it is left out and the
// others go on. A Session is safe for concurrent use. While idle it holds no resources, so it needs no closing.
type Session struct{ inner *sessions.Session }

// MaxPending is the most transactions that a session has unfinished.
const MaxPending = sessions.MaxPending // 1,024

// NewSession returns an empty session.
func (c *Cluster) NewSession() *Session { return &Session{c.inner.NewSession()} }

// Go adds a transaction to the session, and returns without waiting for it to run. It blocks only while [MaxPending]
// transactions are unfinished. Once ctx has ended, the transaction is not attempted again.
//
// Effects are called in the session's order, so an effect must not wait for a later transaction of the same session.
func (s *Session) Go(ctx context.Context, run func(*Tx) error) *Pending {
	return &Pending{s.inner.Go(ctx, lowerRun(run))}
}

// A Pending is a transaction that was given to [Session.Go], or a step that was given to [Lead.Commit].
type Pending struct {
	inner interface{ Wait(context.Context) error }
}

// Wait waits for the outcome, and returns the error that [Cluster.Do] would. If ctx ends first, the error wraps
// [ErrInDoubt], and you may call Wait again.
func (p *Pending) Wait(ctx context.Context) error {
	return publish(p.inner.Wait(ctx), false)
}

// TxOptions apply to all of a process's transactions, from [Cluster.Do] and from sessions.
type TxOptions struct {
	// Predicates are conditions that a transaction must never make true. A transaction that would is refused with a
	// [PredicateError].
	Predicates []monitor.Predicate
	// OnEvent, OnViolation and OnWarning are as in [Options]. In an event, Task is the transaction's number in this
	// process, and Client is its region.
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

// Transactions returns counts of this process's transactions so far. A transaction whose function returned an error
// counts as committed if its reads were up to date.
func (c *Cluster) Transactions() Summary { return summarize(c.inner.Service().Summary()) }

// Sites returns a Cluster for each region of a simulated network, so that one process can run transactions, views and
// watchers in all of them. Each counts as a separate process for [Cluster.Committed]. Closing one closes all. On a real
// network, Sites returns only c.
func (c *Cluster) Sites() (sites []*Cluster) {
	for _, site := range c.inner.Sites() {
		sites = append(sites, &Cluster{site})
	}
	return sites
}
