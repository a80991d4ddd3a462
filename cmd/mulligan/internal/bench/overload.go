package bench

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/workload"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// The apps of the suite overload.
const (
	appLargeValues = "large-values"
	appManyKeys    = "many-keys"
	appBlocked     = "blocked"
	appNested      = "nested"
	appNestedCrowd = "nested-crowd"
)

var overloadApps = []string{appLargeValues, appManyKeys, appBlocked, appNested, appNestedCrowd}

const fewCallers = 4

// The longest stalls, in seconds, that count as going on. Callers who share a key with a stuck transaction may have to
// wait until it is found to be stuck.
const briefStall, sameKeyStall = 3, 5

// overload asks too much of real servers, or misuses Do, and sees what becomes of the other callers.
func (c Config) overload() (plan []comparison) {
	trial := func(app string, callers int) Trial { return c.timed(app, none, callers).on(Processes) }
	if c.wants(appLargeValues) {
		for _, busy := range []bool{false, true} {
			few, many := trial(appLargeValues, fewCallers), trial(appLargeValues, 200)
			few.Busy, many.Busy = busy, busy
			measure := fmt.Sprintf("against %d callers", few.Clients)
			plan = append(plan, speedAgainst(many, few, measure, target{atLeast: 0.7}), failedCalls(many), absences(many))
		}
	}
	if c.wants(appManyKeys) {
		t := trial(appManyKeys, fewCallers)
		t.Keys, t.Duration, t.Limit = 500_000, 0, c.Limit
		plan = append(plan,
			answer(t, "committed, or refused within 2 s", func(a Answer) bool {
				return a.Outcome == Committed || a.Outcome == Refused && a.Seconds <= 2
			}),
			reading(t, "longest stall of another service", " s", stall, target{atMost: briefStall}),
			failedCalls(t), expulsions(t), absences(t))
	}
	for _, app := range c.chosen(appBlocked, appNested, appNestedCrowd) {
		plan = append(plan, stuckFindings(trial(app, 32))...)
	}
	return plan
}

func stall(s Sample) float64 { return s.Calls.Stall }

func absences(t Trial) comparison {
	return never(t, "nodes declared absent", func(s Sample) int { return s.Absences })
}

func expulsions(t Trial) comparison {
	return never(t, "expulsions", func(s Sample) int { return s.Expulsions })
}

// measureDialled runs t's callers in this process, against the servers of t.Cluster.
func (t Trial) measureDialled(ctx context.Context) (_ Sample, err error) {
	cluster, err := t.dial(ctx)
	if err != nil {
		return Sample{}, err
	}
	defer func() { err = errors.Join(err, cluster.Close()) }()
	switch t.App {
	case appLargeValues:
		return t.largeValues(ctx, cluster)
	case appManyKeys:
		return t.manyKeys(ctx, cluster)
	case appLiveLag:
		return t.sendTraffic(ctx, cluster)
	case appReadMix:
		return t.readMix(ctx, cluster)
	}
	return t.stuck(ctx, cluster)
}

// dial returns a connection that has made its first transaction, which costs more than the others.
func (t Trial) dial(ctx context.Context) (*runtime.Cluster, error) {
	cluster, err := runtime.Dial(ctx, kv.DialConfig{File: t.Cluster}, runtime.Telemetry{})
	if err != nil {
		return nil, err
	}
	err = cluster.Do(ctx, raise("connections"))
	if err != nil {
		return nil, errors.Join(err, cluster.Close())
	}
	return cluster, nil
}

// largeValues has each caller overwrite a key of its own with values of the largest size. A value is the
// number of its call, and then random bytes, which cannot be compressed.
func (t Trial) largeValues(ctx context.Context, cluster *runtime.Cluster) (Sample, error) {
	filler := make([]byte, kv.MaxValueBytes-8)
	_, _ = rand.NewChaCha8([32]byte{byte(t.Seed)}).Read(filler) // it never fails
	valueOf := func(call uint64) []byte { return slices.Concat(binary.BigEndian.AppendUint64(nil, call), filler) }

	keys := numbered("large/", t.Clients)
	sent := make([]uint64, t.Clients)
	possible := make([][]uint64, t.Clients) // the calls whose value a key may end with; 0 stands for no value
	for caller := range possible {
		possible[caller] = []uint64{0}
	}
	calls := newTally()
	more, stop := context.WithTimeout(ctx, t.Duration)
	defer stop()
	keepCalling(more, t.Clients, func(caller int) error {
		sent[caller]++
		value := valueOf(sent[caller])
		err := calls.do(ctx, cluster, func(tx *runtime.Tx) error {
			tx.Put(keys[caller], value)
			return nil
		})
		if err == nil {
			possible[caller][0] = sent[caller]
		} else if errors.Is(err, runtime.ErrInDoubt) {
			possible[caller] = append(possible[caller], sent[caller])
		}
		return err
	})
	s := calls.sample(time.Now())

	wrong := 0
	err := eachValue(ctx, cluster, keys, 4, func(caller int, value []byte) {
		matches := func(call uint64) bool { return call == 0 && value == nil || bytes.Equal(value, valueOf(call)) }
		if !slices.ContainsFunc(possible[caller], matches) {
			wrong++
		}
	})
	if err == nil && wrong > 0 {
		err = fmt.Errorf("the result is wrong: %d keys lack the value that was last written", wrong)
	}
	return s, err
}

// manyKeys sends one transaction of t.Keys keys, while another service raises counters through a connection of its own.
func (t Trial) manyKeys(ctx context.Context, cluster *runtime.Cluster) (_ Sample, err error) {
	const margin = 500 * time.Millisecond // for which the other service runs before and after
	service, err := t.dial(ctx)
	if err != nil {
		return Sample{}, err
	}
	defer func() { err = errors.Join(err, service.Close()) }()
	keys, counters := numbered("k", t.Keys), numbered("service/", t.Clients)

	calls := newTally()
	more, stop := context.WithCancel(ctx)
	var serving sync.WaitGroup
	serving.Go(func() {
		keepCalling(more, t.Clients, func(caller int) error { return calls.do(ctx, service, raise(counters[caller])) })
	})
	_ = workload.Wait(ctx, margin) // if ctx has ended, the calls below say so
	bounded, cancel := context.WithTimeoutCause(ctx, t.Limit/2, errGaveUp)
	defer cancel()
	began := time.Now()
	failure := cluster.Do(bounded, setToOne(keys))
	told := answerOf(failure, began)
	_ = workload.Wait(ctx, margin)
	stop()
	serving.Wait()
	s := calls.sample(time.Now())
	s.Calls.Answer = told

	switch {
	case failure == nil:
		err = checkSum(ctx, service, keys, len(keys), 0)
	case !errors.Is(failure, runtime.ErrInDoubt):
		err = checkSum(ctx, service, keys, 0, 0)
	}
	return s, errors.Join(err, checkSum(ctx, service, counters, calls.commits, calls.inDoubt))
}
