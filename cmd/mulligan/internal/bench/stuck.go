package bench

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/workload"
	"github.com/mulligan-kv/mulligan/runtime"
)

const (
	// sharedKey is the counter that a stuck transaction shares with a few ordinary callers.
	sharedKey = "shared"
	// crowdSize is more transactions than one process runs at once.
	crowdSize = 2048
	// newKeys is how many keys each ordinary transaction creates. They are enough for a leak to show within seconds.
	newKeys = 32
)

// stuckFindings asks whether the others go on beside a stuck transaction, and what its own caller is told.
func stuckFindings(t Trial) []comparison {
	level := target{atMost: 1.2} // collection leaves a sawtooth
	heap := func(u Usage) float64 { return u.Heap }
	told := answer(t, "an error", func(a Answer) bool { return a.Outcome == Refused })
	if t.App == appNestedCrowd { // whose transactions share no key, and so may well commit
		told = answer(t, "committed, or an error", func(a Answer) bool { return a.Outcome == Committed || a.Outcome == Refused })
	}
	// In a short run, callers who are stalled from start to end must still miss.
	within := func(seconds float64) target { return target{atMost: min(seconds, t.Duration.Seconds()/2)} }
	return []comparison{
		reading(t, "longest stall on other keys", " s", stall, within(briefStall)),
		reading(t, "longest stall on the shared key", " s", func(s Sample) float64 { return s.Calls.SameKeyStall }, within(sameKeyStall)),
		failedCalls(t),
		gauge(t, "coordinator's heap, last third against middle third", "×", func(s Sample) float64 { return growth(s.Coordinator, heap) }, level),
		gauge(t, "callers' heap, last third against middle third", "×", func(s Sample) float64 { return growth(s.Usage, heap) }, level),
		told,
	}
}

// stuck runs ordinary callers for t.Duration beside transactions that cannot end by themselves. Most callers write new
// keys, which shows whether old keys are still forgotten. A few raise sharedKey. The stuck transactions are then let go.
func (t Trial) stuck(ctx context.Context, cluster *runtime.Cluster) (Sample, error) {
	more, stop := context.WithTimeoutCause(ctx, t.Duration, errGaveUp)
	defer stop()
	stopSampling := sampleUsage("", t.Duration)
	apart, same := newTally(), newTally()
	m := misuse{cluster: cluster, held: more, raises: newTally()}
	keysOf := func(caller, call int) []string { return numbered(fmt.Sprintf("new/%d/%d/", caller, call), newKeys) }
	sent := make([]int, t.Clients)

	var told Answer
	var running sync.WaitGroup
	running.Go(func() {
		keepCalling(more, t.Clients, func(caller int) error {
			sent[caller]++
			return apart.do(ctx, cluster, setToOne(keysOf(caller, sent[caller])))
		})
	})
	running.Go(func() {
		keepCalling(more, fewCallers, func(int) error { return same.do(ctx, cluster, raise(sharedKey)) })
	})
	running.Go(func() { told = m.run(ctx, t.App) })
	<-more.Done()
	end := time.Now()
	usage := stopSampling()
	running.Wait()

	s := apart.sample(end)
	s.Usage, s.Calls.SameKeyStall, s.Calls.Answer = usage, same.stall(end), told
	s.Calls.Failed += same.failed
	if s.Calls.FirstError == "" {
		s.Calls.FirstError = same.firstError
	}
	var written []string
	for caller, calls := range sent {
		for call := range calls {
			written = append(written, keysOf(caller, call+1)...)
		}
	}
	misused := append(numbered("crowd/", crowdSize), sharedKey)
	return s, errors.Join(
		checkSum(ctx, cluster, written, newKeys*apart.commits, newKeys*apart.inDoubt),
		checkSum(ctx, cluster, misused, same.commits+m.raises.commits, same.inDoubt+m.raises.inDoubt))
}

// A misuse sends the transactions that get stuck.
type misuse struct {
	cluster *runtime.Cluster
	// held ends when the stuck transactions are let go.
	held context.Context
	// raises has every call that raises a counter, be it inside a transaction or not.
	raises *tally
}

func (m misuse) run(ctx context.Context, app string) Answer {
	switch app {
	case appBlocked:
		return m.afterLosing(ctx, func() error {
			<-m.held.Done() // and not the transaction's context, which a blocked function does not heed
			return nil
		})
	case appNested:
		return m.afterLosing(m.held, func() error { return m.raises.do(m.held, m.cluster, raise(sharedKey)) })
	}
	return m.crowd()
}

// afterLosing sends a transaction that raises sharedKey and then calls stick. The first attempt is only slow, so that it loses
// to other callers, because a runtime may reserve keys for a transaction that has lost. If it commits instead, another is sent.
func (m misuse) afterLosing(ctx context.Context, stick func() error) Answer {
	const slowness = 100 * time.Millisecond
	attempts := 0
	for {
		began := time.Now()
		err := m.raises.do(ctx, m.cluster, func(tx *runtime.Tx) error {
			attempts++
			err := raise(sharedKey)(tx)
			if err != nil {
				return err
			}
			if attempts == 1 {
				time.Sleep(slowness)
				return nil
			}
			return stick()
		})
		if err != nil || attempts > 1 {
			return answerOf(err, began)
		}
	}
}

// crowd sends crowdSize transactions at once, each of which calls Do on a key of its own. It returns the worst answer.
func (m misuse) crowd() Answer {
	const gathering = 200 * time.Millisecond // so that all are running before any calls Do
	began := time.Now()
	failures := make([]error, crowdSize)
	var running sync.WaitGroup
	for i, key := range numbered("crowd/", crowdSize) {
		running.Go(func() {
			failures[i] = m.cluster.Do(m.held, func(*runtime.Tx) error {
				err := workload.Wait(m.held, gathering)
				if err != nil {
					return err
				}
				return m.raises.do(m.held, m.cluster, raise(key))
			})
		})
	}
	running.Wait()
	var worst error
	for _, err := range failures {
		if worst == nil || errors.Is(err, errGaveUp) {
			worst = err
		}
	}
	return answerOf(worst, began)
}
