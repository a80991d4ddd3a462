package runtimetest_test

import (
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
	"github.com/mulligan-kv/mulligan/runtime/runtimetest"
)

var counts = runtime.Table[int]{Prefix: "count/"}

// A probe is a function that raises a counter, and notes its calls and its effects.
type probe struct{ calls, effects atomic.Int64 }

func (p *probe) raise(tx *runtime.Tx, name string) error {
	p.calls.Add(1)
	n, _, err := counts.Get(tx, name)
	counts.Put(tx, name, n+1)
	tx.AfterCommit(func() { p.effects.Add(1) })
	return err
}

// The ways in which a user's function is run. Each raises ten counters.
var ways = map[string]func(*testing.T, *runtime.Cluster, *probe) error{
	"Do": func(t *testing.T, c *runtime.Cluster, p *probe) (err error) {
		for i := range 10 {
			site := c.Sites()[i%len(c.Sites())]
			err = errors.Join(err, site.Do(t.Context(), func(tx *runtime.Tx) error { return p.raise(tx, fmt.Sprint(i)) }))
		}
		return err
	},
	"Session": func(t *testing.T, c *runtime.Cluster, p *probe) error {
		session := c.NewSession()
		var last *runtime.Pending
		for i := range 10 {
			last = session.Go(t.Context(), func(tx *runtime.Tx) error { return p.raise(tx, fmt.Sprint(i)) })
		}
		return last.Wait(t.Context())
	},
	"optimistic job": job(runtime.Optimistic),
	"locked job":     job(runtime.Locked),
	"sequential job": job(runtime.Sequential),
	"unchecked job":  job(runtime.Unchecked),
}

func job(mode runtime.Mode) func(*testing.T, *runtime.Cluster, *probe) error {
	return func(t *testing.T, c *runtime.Cluster, p *probe) error {
		_, err := c.Run(t.Context(), runtime.Job{
			Name: "raise", Tasks: 10, Options: runtime.Options{Mode: mode},
			Run: func(tx *runtime.Tx, task int) error { return p.raise(tx, fmt.Sprint(task)) },
			Keys: func(task int) runtime.Keys {
				key := []string{counts.Key(fmt.Sprint(task))}
				return runtime.Keys{Reads: key, Writes: key}
			},
		})
		return err
	}
}

func TestEveryFunctionRunsTwiceAndTakesEffectOnce(t *testing.T) {
	for name, way := range ways {
		for noRepeats, wantCalls := range map[bool]int64{false: 20, true: 10} {
			t.Run(fmt.Sprint(name, " ", wantCalls), func(t *testing.T) {
				runtimetest.Run(t, runtimetest.Options{Network: kv.Global(), NoRepeats: noRepeats}, func(t *testing.T, c *runtime.Cluster) {
					var p probe
					began := time.Now()
					if err := way(t, c, &p); err != nil {
						t.Fatal(err)
					}
					if p.calls.Load() != wantCalls || p.effects.Load() != 10 {
						t.Errorf("ten functions had %d calls and %d effects", p.calls.Load(), p.effects.Load())
					}
					if took := time.Since(began); took < 100*time.Millisecond {
						t.Errorf("commits across continents took %v of virtual time", took)
					}
					rows, err := counts.ReadAll(t.Context(), c)
					if got := fmt.Sprint(rows); err != nil || got != "map[0:1 1:1 2:1 3:1 4:1 5:1 6:1 7:1 8:1 9:1]" {
						t.Errorf("the counters are %s, %v", got, err)
					}
				})
			})
		}
	}
}

func TestAFunctionThatOnlyReadsOrThatFailsRunsTwiceToo(t *testing.T) {
	runtimetest.Run(t, runtimetest.Options{}, func(t *testing.T, c *runtime.Cluster) {
		for _, want := range []error{nil, errors.New("refused")} {
			calls := 0
			err := c.Do(t.Context(), func(tx *runtime.Tx) error {
				calls++
				_, _ = tx.Get("key")
				return want
			})
			if !errors.Is(err, want) || calls != 2 {
				t.Errorf("got %v after %d calls, want %v after 2", err, calls, want)
			}
		}
	})
}
