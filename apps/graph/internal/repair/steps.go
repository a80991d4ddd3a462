package repair

import (
	"context"
	"encoding/json"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/result"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

const (
	// A step is closed once it has so many keys, or so many bytes.
	stepKeys, stepBytes = 4096, 1 << 20
	// stepsUnderWay bounds those that have been sent and have yet to commit.
	stepsUnderWay = 32
)

// steps sends a lead's writes without waiting for each to commit. If one fails, so does the lead.
type steps struct {
	ctx      context.Context
	lead     *runtime.Lead
	underWay chan sentStep
	last     receipt // of the last step that was sent
	stopped  chan struct{}
}

// A receipt is closed once a step has committed, and with it all the steps before. Nil stands for no step.
type receipt chan struct{}

type sentStep struct {
	pending   *runtime.Pending
	committed func() // may be nil
	receipt   receipt
}

func startSteps(ctx context.Context, lead *runtime.Lead, fail context.CancelCauseFunc) *steps {
	s := &steps{ctx: ctx, lead: lead, underWay: make(chan sentStep, stepsUnderWay), stopped: make(chan struct{})}
	go func() {
		defer close(s.stopped)
		for step := range s.underWay {
			if err := step.pending.Wait(ctx); err != nil {
				fail(err)
				return
			}
			if step.committed != nil {
				step.committed()
			}
			close(step.receipt)
		}
	}()
	return s
}

// stop needs the context to have ended.
func (s *steps) stop() {
	close(s.underWay)
	<-s.stopped
}

// send blocks while too many steps are under way. The function committed, if not nil, is called on another goroutine.
func (s *steps) send(step runtime.Step, committed func()) {
	s.last = make(receipt)
	select {
	case s.underWay <- sentStep{s.lead.Commit(s.ctx, step), committed, s.last}:
	case <-s.ctx.Done():
	}
}

// sendHead is send for a step that also writes the head.
func (s *steps) sendHead(keys result.Keys, head result.Head, step runtime.Step, committed func()) error {
	value, err := json.Marshal(head)
	if err != nil {
		return err
	}
	step.Writes = append(step.Writes, kv.Write{Key: keys.Head(), Value: value})
	s.send(step, committed)
	return nil
}

func (s *steps) await(r receipt) error {
	if r == nil {
		return nil
	}
	select {
	case <-r:
		return nil
	case <-s.ctx.Done():
		return context.Cause(s.ctx)
	}
}

func (s *steps) awaitAll() error { return s.await(s.last) }

// readPage returns the first items of a range as it stood at a stamp. It stops short of the limit once they fill a step.
func readPage(ctx context.Context, lead *runtime.Lead, at hlc.Stamp, page kv.Range) (items []kv.Item, _ error) {
	err := lead.View(ctx, at, func(tx *runtime.Tx) error {
		bytes := 0
		for item, err := range tx.Range(page) {
			if err != nil {
				return err
			}
			items = append(items, item)
			bytes += len(item.Key) + len(item.Value)
			if bytes >= stepBytes {
				break
			}
		}
		return nil
	})
	return items, err
}

// readKeys returns the values that keys had at a stamp.
func readKeys(ctx context.Context, lead *runtime.Lead, at hlc.Stamp, keys []string) ([][]byte, error) {
	const perRequest = 2048 // so many of the longest keys fit in one
	values := make([][]byte, len(keys))
	err := inParallel((len(keys)+perRequest-1)/perRequest, func(i int) error {
		start := i * perRequest
		return lead.View(ctx, at, func(tx *runtime.Tx) error {
			part, err := tx.GetMany(keys[start:min(start+perRequest, len(keys))])
			copy(values[start:], part)
			return err
		})
	})
	return values, err
}
