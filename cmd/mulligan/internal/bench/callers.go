package bench

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// Calls is what the callers of Do saw in one run.
type Calls struct {
	// Failed counts the calls that returned an error, of which FirstError was the first.
	Failed     int    `json:"failed"`
	FirstError string `json:"first_error,omitempty"`
	// ByRegion counts each region's commits.
	ByRegion []int `json:"commits_by_region,omitempty"`
	// Stall is the longest time without a commit by the ordinary callers. SameKeyStall is that of the callers who share
	// a key with a troublesome transaction.
	Stall        float64 `json:"stall_seconds,omitempty"`
	SameKeyStall float64 `json:"same_key_stall_seconds,omitempty"`
	// Answer is what the caller of a troublesome transaction was told.
	Answer Answer `json:"answer,omitzero"`
}

// An Answer is how a call of Do ended.
type Answer struct {
	Outcome Outcome `json:"outcome"`
	Error   string  `json:"error,omitempty"`
	Seconds float64 `json:"seconds"`
}

// An Outcome is a kind of Answer.
type Outcome string

// The outcomes. A call is unanswered if only the benchmark's own deadline ended it.
const (
	Committed  Outcome = "committed"
	Refused    Outcome = "refused"
	InDoubt    Outcome = "in doubt"
	Unanswered Outcome = "unanswered"
)

// errGaveUp is the cause with which the benchmark ends a call.
var errGaveUp = errors.New("the benchmark stopped waiting")

func answerOf(err error, began time.Time) Answer {
	a := Answer{Outcome: Committed, Seconds: time.Since(began).Seconds()}
	switch {
	case err == nil:
		return a
	case errors.Is(err, errGaveUp):
		a.Outcome = Unanswered
	case errors.Is(err, runtime.ErrInDoubt):
		a.Outcome = InDoubt
	default:
		a.Outcome = Refused
	}
	a.Error = err.Error()
	return a
}

// A tally records calls of Do. Its method do is safe for concurrent use, and the others are for when the calls have ended.
type tally struct {
	mu                sync.Mutex
	began, lastCommit time.Time
	longestGap        time.Duration // between two commits
	micros            *hdrhistogram.Histogram
	attempts, commits int
	failed, inDoubt   int // those in doubt count as failed too
	firstError        string
}

func newTally() *tally {
	now := time.Now()
	return &tally{began: now, lastCommit: now, micros: hdrhistogram.New(1, time.Hour.Microseconds(), 3)}
}

// do calls cluster.Do, and records how that went.
func (y *tally) do(ctx context.Context, cluster *runtime.Cluster, run func(*runtime.Tx) error) error {
	began, attempts := time.Now(), 0
	err := cluster.Do(ctx, func(tx *runtime.Tx) error {
		attempts++
		return run(tx)
	})
	y.mu.Lock()
	defer y.mu.Unlock()
	now := time.Now()
	y.attempts += attempts
	_ = y.micros.RecordValue(min(now.Sub(began), time.Hour).Microseconds()) // it fails only out of range
	if err == nil {
		y.commits++
		y.longestGap = max(y.longestGap, now.Sub(y.lastCommit))
		y.lastCommit = now
		return nil
	}
	if y.failed == 0 {
		y.firstError = err.Error()
	}
	y.failed++
	if errors.Is(err, runtime.ErrInDoubt) {
		y.inDoubt++
	}
	return err
}

// stall returns the longest time without a commit, in seconds, of callers who kept calling until end.
func (y *tally) stall(end time.Time) float64 {
	return max(y.longestGap, end.Sub(y.lastCommit)).Seconds()
}

// sample sums up the calls of callers who kept calling until end.
func (y *tally) sample(end time.Time) Sample {
	at := func(percentile float64) time.Duration {
		return time.Duration(y.micros.ValueAtPercentile(percentile)) * time.Microsecond
	}
	return Sample{
		Tasks: y.commits, Attempts: y.attempts, Seconds: max(y.lastCommit.Sub(y.began), end.Sub(y.began)).Seconds(),
		Latency: latencyOf(runtime.Latency{P50: at(50), P99: at(99), P999: at(99.9), Max: at(100)}),
		Calls:   &Calls{Failed: y.failed, FirstError: y.firstError, Stall: y.stall(end)},
	}
}

// keepCalling has each of so many callers repeat call until more ends. It returns when the last call has.
func keepCalling(more context.Context, callers int, call func(caller int) error) {
	const afterFailure = 10 * time.Millisecond // so that a caller who is refused at once does not spin
	var running sync.WaitGroup
	for caller := range callers {
		running.Go(func() {
			for more.Err() == nil {
				err := call(caller)
				if err != nil {
					time.Sleep(afterFailure)
				}
			}
		})
	}
	running.Wait()
}

// raise returns a transaction that reads a counter and writes it back one higher. Unlike Tx.Add, that can conflict.
func raise(key string) func(*runtime.Tx) error {
	return func(tx *runtime.Tx) error {
		value, err := tx.Get(key)
		if err != nil {
			return err
		}
		tx.Put(key, strconv.AppendInt(nil, int64(counter(value)+1), 10))
		return nil
	}
}

// setToOne returns a transaction that starts these counters at one, and reads nothing.
func setToOne(keys []string) func(*runtime.Tx) error {
	return func(tx *runtime.Tx) error {
		for _, key := range keys {
			tx.Put(key, []byte("1"))
		}
		return nil
	}
}

// eachValue reads the committed values of keys, so many at a time. An absent key has a nil value.
func eachValue(ctx context.Context, cluster *runtime.Cluster, keys []string, batch int, visit func(i int, value []byte)) error {
	store, err := cluster.Reader(ctx)
	if err != nil {
		return err
	}
	defer store.Close()
	next := 0
	for chunk := range slices.Chunk(keys, batch) {
		var items []kv.Item
		items, err = store.GetMany(ctx, chunk)
		if err != nil {
			return err
		}
		for _, item := range items {
			visit(next, item.Value)
			next++
		}
	}
	return nil
}

// checkSum returns an error unless the counters add up to the raises that committed, and perhaps some that are in doubt.
func checkSum(ctx context.Context, cluster *runtime.Cluster, keys []string, commits, inDoubt int) error {
	sum := 0
	err := eachValue(ctx, cluster, keys, 2048, func(_ int, value []byte) { sum += counter(value) })
	if err != nil {
		return err
	}
	if sum < commits || sum > commits+inDoubt {
		return fmt.Errorf("the result is wrong: the counters add up to %d after %d raises, with %d more in doubt", sum, commits, inDoubt)
	}
	return nil
}

// numbered returns n keys that begin with prefix.
func numbered(prefix string, n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = prefix + strconv.Itoa(i)
	}
	return keys
}
