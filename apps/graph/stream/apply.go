package stream

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/graph/internal/layout"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

const (
	// MaxBatch is the most changes that [Apply] puts in one transaction.
	MaxBatch = 500
	// maxUnderWay is the most batches that are sent and have yet to commit. Changes that arrive meanwhile make the next batch larger.
	maxUnderWay = 32
	// grace is how long the batches that were sent have to commit, once the caller's context has ended.
	grace = 3 * time.Second
)

// Totals says how much of a stream has been applied.
type Totals struct {
	// The first Applied changes of the stream have committed. Removals counts those of them that remove an edge.
	Applied, Removals int
	// Of the InDoubt changes that come next, any number from the first on may have committed too, or may yet. No later change has.
	InDoubt int
}

// String returns, for example, "12 changes were applied".
func (t Totals) String() string {
	applied := fmt.Sprintf("%d changes were applied", t.Applied)
	if t.Applied == 1 {
		applied = "1 change was applied"
	}
	if t.InDoubt == 0 {
		return applied
	}
	return fmt.Sprintf("%s, with the next %s in doubt", applied, text.Count(t.InDoubt, "change"))
}

// Apply commits the changes of source to g in order, until the source ends, a transaction fails or ctx ends. The graph must have
// been opened on c. Each transaction takes the changes that have arrived, up to [MaxBatch], without waiting for earlier ones to commit.
//
// What has been applied is always a prefix of the stream, and the totals say how long it is, whatever the error. If the source fails,
// or gives a change that [graph.Change.Check] refuses, every change before that is applied. Once ctx has ended, the transactions
// that were sent have a few seconds more to commit.
//
// While it runs, Apply keeps a key of its own under "stored-stream:". If the process is killed or cut off, that key stays until the graph is deleted.
func Apply(ctx context.Context, c *runtime.Cluster, g *graph.Stored, source Source) (Totals, error) {
	// Reading stops with ctx or at the first failure. The transactions outlive it, so that their fate is known.
	reading, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	committing, giveUp := context.WithCancelCause(context.WithoutCancel(ctx))
	defer giveUp(nil)
	var workers sync.WaitGroup
	workers.Go(func() { cancelLater(ctx, committing, giveUp) })

	a := &applier{graph: g, session: c.NewSession(), marker: layout.Graph{Name: g.Name()}.Streams() + rand.Text()}
	arrived, sent := make(chan graph.Change, MaxBatch), make(chan batch, maxUnderWay)
	var sourceErr, sendErr error
	workers.Go(func() {
		defer close(arrived)
		sourceErr = source(reading, func(change graph.Change) error { return enqueue(reading, arrived, change) })
	})
	workers.Go(func() {
		defer close(sent)
		sendErr = a.send(reading, committing, arrived, sent)
	})
	totals, err := awaitBatches(committing, sent, stop)
	if a.batches > 0 && totals.InDoubt == 0 && !errors.Is(err, kv.ErrUnavailable) {
		a.deleteMarker(committing)
	}
	giveUp(nil)
	workers.Wait()
	if sourceErr != nil && ctx.Err() != nil {
		sourceErr = context.Cause(ctx)
	}
	return totals, cmp.Or(err, sendErr, sourceErr)
}

// cancelLater ends committing some time after ctx has ended.
func cancelLater(ctx, committing context.Context, cancel context.CancelCauseFunc) {
	select {
	case <-ctx.Done():
	case <-committing.Done():
	}
	select {
	case <-time.After(grace):
		cancel(context.Cause(ctx))
	case <-committing.Done():
	}
}

func enqueue(ctx context.Context, arrived chan<- graph.Change, change graph.Change) error {
	if err := change.Check(); err != nil {
		return err
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	select {
	case arrived <- change:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// An applier sends the batches of one stream.
//
// A session leaves out a transaction that fails, and goes on with the later ones. So each batch writes its number under marker, and
// fails unless it finds the number before its own there. A flag in memory would not do: a batch that breaks a predicate has
// returned nil, and the next may have run again before the refusal is reported.
type applier struct {
	graph   *graph.Stored
	session *runtime.Session
	marker  string
	batches int // sent so far
}

// A batch is a transaction that has been sent.
type batch struct {
	pending           *runtime.Pending
	changes, removals int
}

var errGap = errors.New("the store lacks earlier changes of this stream, as it would after a restore")

// send makes a transaction of whatever has arrived, again and again, until arrived is closed or reading has ended.
func (a *applier) send(reading, committing context.Context, arrived <-chan graph.Change, sent chan<- batch) error {
	for first := range arrived {
		if reading.Err() != nil {
			return context.Cause(reading)
		}
		changes := []graph.Change{first}
		for range min(len(arrived), MaxBatch-1) {
			changes = append(changes, <-arrived)
		}
		b := batch{changes: len(changes)}
		for _, change := range changes {
			if change.Remove {
				b.removals++
			}
		}
		a.batches++
		number := a.batches
		b.pending = a.session.Go(committing, func(tx *runtime.Tx) error {
			if reading.Err() != nil { // it has been waiting for its turn, and the caller wants to stop
				return context.Cause(reading)
			}
			return a.applyBatch(tx, number, changes)
		})
		sent <- b
	}
	return nil
}

func (a *applier) applyBatch(tx *runtime.Tx, number int, changes []graph.Change) error {
	last, err := tx.Get(a.marker)
	if err != nil {
		return err
	}
	// Deleting the graph deletes the marker too, so the graph has its say first. A transaction that fails writes nothing.
	if err := a.graph.Apply(tx, changes...); err != nil {
		return err
	}
	if number > 1 && string(last) != strconv.Itoa(number-1) {
		return errGap
	}
	tx.Put(a.marker, []byte(strconv.Itoa(number)))
	return nil
}

// deleteMarker does its best. A marker that stays harms nothing, and the stream has been applied all the same.
func (a *applier) deleteMarker(ctx context.Context) {
	_ = a.session.Go(ctx, func(tx *runtime.Tx) error {
		tx.Delete(a.marker)
		return nil
	}).Wait(ctx)
}

// awaitBatches waits for each batch in turn. It calls stop with the first failure, which it also returns.
func awaitBatches(ctx context.Context, sent <-chan batch, stop context.CancelCauseFunc) (totals Totals, failure error) {
	var counted Totals // as if every batch so far had committed
	broken := false    // a batch is known not to have committed, so no later one can
	for b := range sent {
		if broken {
			continue
		}
		err := b.pending.Wait(ctx)
		counted.Applied += b.changes
		counted.Removals += b.removals
		switch {
		case err == nil: // which ends any doubt about the batches before it
			totals = counted
		case errors.Is(err, runtime.ErrInDoubt):
			totals.InDoubt += b.changes
		default:
			broken = true
		}
		if err != nil && failure == nil {
			failure = err
			stop(err)
		}
	}
	return totals, failure
}

// Paced returns a source that gives the changes of s no faster than perSecond, which must be positive.
func (s Source) Paced(perSecond float64) Source {
	return func(ctx context.Context, emit func(graph.Change) error) error {
		// A timer is too coarse to wait for each change of a fast stream, so a hundredth of a second's changes may go together.
		burst := int(min(max(perSecond/100, 1), MaxBatch))
		limiter := rate.NewLimiter(rate.Limit(perSecond), burst)
		return s(ctx, func(change graph.Change) error {
			select {
			case <-ctx.Done():
				return context.Cause(ctx)
			case <-time.After(limiter.Reserve().Delay()):
				return emit(change)
			}
		})
	}
}
