package conjunctive

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func start(network kv.Network) *runtime.Cluster {
	return must(runtime.Start(runtime.Config{Store: kv.Config{Network: network, NoSync: true}}))
}

// lagging has a delay on every link: over one with none, virtual time would stand still.
func lagging() kv.Network {
	const near, far = 2 * time.Millisecond, 10 * time.Millisecond
	return kv.Network{RoundTrip: [kv.Regions][kv.Regions]time.Duration{{near, far, far}, {far, near, far}, {far, far, near}}}
}

func TestEveryClientHasWork(t *testing.T) {
	for clients := 1; clients <= runtime.MaxClients; clients++ {
		busy := make([]bool, clients)
		for task := range tasks {
			client := place(task, clients)
			busy[client] = true
			if clients <= Locals && client != place(task%Locals, clients) {
				t.Fatalf("two of %d clients share key %d", clients, task%Locals)
			}
		}
		if idle := slices.Index(busy, false); idle >= 0 {
			t.Fatalf("client %d of %d has no task", idle, clients)
		}
	}
}

func TestEachKeyMeetsThePutRatio(t *testing.T) {
	for _, want := range []int{0, 1, 100, 333, 500, 999, turns} {
		job := must(Job(Config{Duration: time.Second, PutRatio: float64(want) / turns}))
		writes := map[string]int{}
		for task := range job.Tasks {
			for _, key := range job.Keys(task).Writes {
				writes[key]++
			}
		}
		for _, key := range (Config{}).keys() {
			if writes[key] != want {
				t.Errorf("%s has %d writing tasks, want %d", key, writes[key], want)
			}
		}
	}
}

func TestTheCoinFollowsBeta(t *testing.T) {
	const tosses = 10_000
	for beta, tolerance := range map[float64]float64{0: 0, 0.01: 0.004, 0.5: 0.02, 1: 0} {
		toss, trues := newCoin(beta, 1), 0.0
		for range tosses {
			if toss() == textTrue {
				trues++
			}
		}
		if math.Abs(trues/tosses-beta) > tolerance {
			t.Errorf("beta %v: %v of %d are true", beta, trues, tosses)
		}
	}
}

func TestRefusals(t *testing.T) {
	bad := []Config{{}, {Duration: -time.Second}}
	for _, x := range []float64{-0.1, 1.1, math.NaN()} {
		bad = append(bad, Config{Duration: time.Second, PutRatio: x}, Config{Duration: time.Second, Beta: x})
	}
	for _, cfg := range bad {
		if _, err := Job(cfg); !errors.Is(err, kv.ErrConfig) {
			t.Errorf("%+v: got %v", cfg, err)
		}
	}
}

func TestCheck(t *testing.T) {
	all := Result(slices.Repeat([]Value{True}, Locals))
	for _, c := range []struct {
		result Result
		opts   runtime.Options
		right  bool
	}{
		{Result{parse(nil), parse([]byte("0")), parse([]byte("1"))}, runtime.Options{}, true},
		{Result{parse([]byte{})}, runtime.Options{Mode: runtime.Unchecked}, false},
		{all, runtime.Options{}, false},
		{all, runtime.Options{Mode: runtime.Sequential}, false},
		{all, runtime.Options{Rollback: runtime.Off}, true},
		{all, runtime.Options{Mode: runtime.Unchecked}, true},
	} {
		if err := c.result.Check(c.opts); (err == nil) != c.right {
			t.Errorf("%v with %+v: got %v", c.result, c.opts, err)
		}
	}
}

func TestEveryMode(t *testing.T) {
	for _, mode := range []runtime.Mode{runtime.Optimistic, runtime.Locked, runtime.Sequential, runtime.Unchecked} {
		for _, rollback := range []runtime.Strategy{runtime.Selective, runtime.Off} {
			for _, clients := range []int{6, 15} { // with keys of their own, and sharing them
				t.Run(fmt.Sprint(mode, "/", rollback, "/", clients), func(t *testing.T) {
					synctest.Test(t, func(t *testing.T) {
						verify(t, runtime.Options{Mode: mode, Rollback: rollback, Clients: clients})
					})
				})
			}
		}
	}
}

func verify(t *testing.T, opts runtime.Options) {
	cluster := start(lagging())
	defer cluster.Close()
	duration := 250 * time.Millisecond
	if opts.Mode == runtime.Sequential { // its tasks are so slow that in that time the predicate may never be broken
		duration *= 4
	}
	job := must(Job(Config{Duration: duration, PutRatio: 0.5, Beta: 0.9, Seed: 1}))
	job.Options = opts
	summary, err := cluster.Run(t.Context(), job)
	if err != nil {
		t.Fatal(err)
	}
	monitored := opts.Mode != runtime.Unchecked
	undone := monitored && opts.Rollback != runtime.Off
	if summary.Tasks == 0 || (summary.Violations > 0) != monitored || (summary.Rollbacks > 0) != undone {
		t.Errorf("the summary is %+v", summary)
	}
	store := must(cluster.Store().Client(kv.ClientConfig{}))
	defer store.Close()
	if err := must(Read(t.Context(), store)).Check(opts); err != nil {
		t.Error(err)
	}
}

func TestACertainViolationFailsTheJob(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster := start(lagging())
		defer cluster.Close()
		job := must(Job(Config{Duration: 10 * time.Second, PutRatio: 1, Beta: 1}))
		_, err := cluster.Run(t.Context(), job)
		if broken, ok := errors.AsType[*runtime.PredicateError](err); !ok || len(broken.Violation.Witness.Cut) != Locals {
			t.Errorf("got %v", err)
		}
	})
}
