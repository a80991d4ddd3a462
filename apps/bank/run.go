package bank

import (
	"context"
	crand "crypto/rand"
	"errors"
	"fmt"
	"iter"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
	"golang.org/x/sync/errgroup"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// The limits on a [Config].
const (
	MaxAccounts = 10_000_000
	MaxSkew     = 4
)

// Window is the most transactions that a client with a session has unanswered.
const Window = 16

// Config describes a run.
type Config struct {
	// Accounts counts the customers, each of whom has a savings and a checking account. There are at least two.
	Accounts int
	// Duration is how long the clients send transactions. It must be positive.
	Duration time.Duration
	// Skew is the exponent of the Zipf distribution from which customers are drawn. Zero is even.
	Skew float64
	// Clients is two for each node if zero. They are dealt to the cluster's sites in pairs. The first of a pair calls Do,
	// and the second has a session.
	Clients int
	Seed    uint64
}

// Check refuses a Config that is past the limits.
func (c Config) Check() error {
	switch {
	case c.Accounts < 2 || c.Accounts > MaxAccounts:
		return fmt.Errorf("%w: a bank has from 2 to %d accounts, not %d", kv.ErrConfig, MaxAccounts, c.Accounts)
	case c.Duration <= 0:
		return fmt.Errorf("%w: the duration must be positive, not %v", kv.ErrConfig, c.Duration)
	case !(c.Skew >= 0 && c.Skew <= MaxSkew): // true of NaN
		return fmt.Errorf("%w: the skew must be from 0 to %d, not %v", kv.ErrConfig, MaxSkew, c.Skew)
	case c.Clients < 0 || c.Clients > runtime.MaxClients:
		return fmt.Errorf("%w: a bank has from 1 to %d clients, not %d", kv.ErrConfig, runtime.MaxClients, c.Clients)
	}
	return nil
}

// A Result is what the clients were told.
type Result struct {
	// Transactions counts the transactions that were answered. Declined counts those among them that were declined, for
	// want of funds or by a predicate.
	Transactions, Declined int
	// Latency runs from the call of Do or Go to the answer.
	Latency runtime.Latency

	id      string         // of the run
	inflows map[string]int // by ledger
}

// A teller gathers a Result.
type teller struct {
	mu     sync.Mutex
	result Result
	micros *hdrhistogram.Histogram
}

// Run sends transactions for cfg.Duration, and returns once all are answered.
func Run(ctx context.Context, cluster *runtime.Cluster, cfg Config) (Result, error) {
	if err := cfg.Check(); err != nil {
		return Result{}, err
	}
	if cfg.Clients == 0 {
		cfg.Clients = 2 * cluster.Store().Nodes()
	}
	t := &teller{result: Result{id: crand.Text()[:12], inflows: map[string]int{}}, micros: hdrhistogram.New(1, time.Hour.Microseconds(), 3)}
	customers, sites := NewPopularity(cfg.Accounts, cfg.Skew), cluster.Sites()
	end := time.Now().Add(cfg.Duration)
	clients, ctx := errgroup.WithContext(ctx)
	for i := range cfg.Clients {
		r, ledger := rand.New(rand.NewPCG(cfg.Seed, uint64(i))), fmt.Sprintf("%s/%d", t.result.id, i)
		orders := func(send func(Order) bool) {
			for more := true; more && time.Now().Before(end); {
				o := customers.Draw(r)
				o.ledger = ledger
				more = send(o)
			}
		}
		if site := sites[i/2%len(sites)]; i%2 == 0 {
			clients.Go(func() error { return t.oneByOne(ctx, site, orders) })
		} else {
			clients.Go(func() error { return t.inSession(ctx, site.NewSession(), orders) })
		}
	}
	err := clients.Wait()
	at := func(percentile float64) time.Duration {
		return time.Duration(t.micros.ValueAtPercentile(percentile)) * time.Microsecond
	}
	t.result.Latency = runtime.Latency{P50: at(50), P99: at(99), P999: at(99.9), Max: at(100)}
	return t.result, err
}

func (t *teller) oneByOne(ctx context.Context, cluster *runtime.Cluster, orders iter.Seq[Order]) error {
	for o := range orders {
		began := time.Now()
		r, err := runtime.Call(ctx, cluster, o.run)
		if err := t.answered(o, began, r, err); err != nil {
			return err
		}
	}
	return nil
}

func (t *teller) inSession(ctx context.Context, session *runtime.Session, orders iter.Seq[Order]) error {
	waiting, ctx := errgroup.WithContext(ctx)
	window := make(chan struct{}, Window)
	for o := range orders {
		if window <- struct{}{}; ctx.Err() != nil {
			waiting.Go(func() error { return context.Cause(ctx) })
			break
		}
		var r receipt
		began := time.Now()
		pending := session.Go(ctx, func(tx *runtime.Tx) (err error) {
			r, err = o.run(tx)
			return err
		})
		waiting.Go(func() error {
			defer func() { <-window }()
			if err := pending.Wait(ctx); err != nil {
				return t.answered(o, began, receipt{}, err)
			}
			return t.answered(o, began, r, nil)
		})
	}
	return waiting.Wait()
}

// answered enters an order in the result, and returns err unless that is a refusal.
func (t *teller) answered(o Order, began time.Time, r receipt, err error) error {
	if _, refused := errors.AsType[*runtime.PredicateError](err); refused {
		r.declined = true
	} else if err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.result.Transactions++; r.declined {
		t.result.Declined++
	}
	t.result.inflows[o.ledger] += r.inflow
	return t.micros.RecordValue(min(time.Since(began), time.Hour).Microseconds())
}
