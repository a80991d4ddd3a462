// Package conjunctive is a synthetic load for the monitors. Ten keys each stand for
// a local predicate, which tasks set true or false at random, and the ten may never
// be true at once. The odds of true decide how often that is violated.
package conjunctive

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime"
)

// Prefix and a number below Locals make the key of a local predicate, which holds
// "1" for true and "0" for false.
const (
	Prefix = "local/"
	Locals = 10
)

const (
	textFalse, textTrue = "0", "1"

	// A job's tasks are fixed before its clients are, so there are enough for
	// [runtime.MaxClients]. Task t is turn t/Locals of key t%Locals, which makes a client
	// with several keys alternate between them.
	turns = 1000
	tasks = turns * Locals
)

// Config describes a run.
type Config struct {
	// Duration is how long the tasks are repeated. It must be positive.
	Duration time.Duration
	// PutRatio is the share of tasks that write their key, from 0 to 1, and is rounded
	// to thousandths. The others read it.
	PutRatio float64
	// Beta is the probability that a write makes its local predicate true.
	Beta float64
	// Seed decides the sequence of draws, though not which attempt gets which.
	Seed uint64
	// Name, if set, is the job's. Its keys then begin with that and a slash, and [Config.Read] reads them.
	Name string
}

func (c Config) prefix() string {
	if c.Name == "" {
		return Prefix
	}
	return c.Name + "/" + Prefix
}

func (c Config) validate() error {
	isShare := func(x float64) bool { return x >= 0 && x <= 1 } // false of NaN
	switch {
	case c.Duration <= 0:
		return fmt.Errorf("%w: the duration must be positive, not %v", kv.ErrConfig, c.Duration)
	case !isShare(c.PutRatio):
		return fmt.Errorf("%w: the put ratio must be from 0 to 1, not %v", kv.ErrConfig, c.PutRatio)
	case !isShare(c.Beta):
		return fmt.Errorf("%w: beta must be from 0 to 1, not %v", kv.ErrConfig, c.Beta)
	}
	return nil
}

// Job returns the job that keeps setting and reading the local predicates. Its error
// wraps [kv.ErrConfig].
func Job(cfg Config) (runtime.Job, error) {
	if err := cfg.validate(); err != nil {
		return runtime.Job{}, err
	}
	keys, toss := cfg.keys(), newCoin(cfg.Beta, cfg.Seed)
	writers := int(math.Round(cfg.PutRatio * turns))
	writes := func(task int) bool { return task/Locals*writers%turns < writers } // evenly spread
	return runtime.Job{
		Name:       cmp.Or(cfg.Name, "conjunctive"),
		Prefixes:   []string{cfg.prefix()},
		Tasks:      tasks,
		Repeat:     cfg.Duration,
		Predicates: []monitor.Predicate{neverAll(keys)},
		Place:      place,
		Keys: func(task int) runtime.Keys {
			own := keys[task%Locals:][:1]
			if writes(task) {
				return runtime.Keys{Writes: own}
			}
			return runtime.Keys{Reads: own}
		},
		Run: func(tx *runtime.Tx, task int) error {
			key := keys[task%Locals]
			if !writes(task) {
				_, err := tx.Get(key)
				return err
			}
			// Each attempt draws afresh, or one that was rolled back would offend again.
			tx.Put(key, []byte(toss()))
			return nil
		},
	}, nil
}

func (c Config) keys() []string {
	keys := make([]string, Locals)
	for i := range keys {
		keys[i] = c.prefix() + strconv.Itoa(i)
	}
	return keys
}

func neverAll(keys []string) monitor.Predicate {
	literals := make([]monitor.Literal, len(keys))
	for i, key := range keys {
		literals[i] = monitor.Equal(key, textTrue)
	}
	return monitor.Never("conjunctive", literals...)
}

// place gives each client whole keys while there are enough, and otherwise a range of
// turns. Unlike every nth turn, a range has its share of the writes.
func place(task, clients int) int {
	key, turn := task%Locals, task/Locals
	if clients <= Locals {
		return key * clients / Locals
	}
	return (key*turns + turn) * clients / tasks
}

// newCoin returns a toss that falls true with probability beta, and is safe for concurrent use.
func newCoin(beta float64, seed uint64) (toss func() string) {
	var mu sync.Mutex
	rng := rand.New(rand.NewPCG(seed, 0))
	return func() string {
		mu.Lock()
		defer mu.Unlock()
		if rng.Float64() < beta {
			return textTrue
		}
		return textFalse
	}
}
