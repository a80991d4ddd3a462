package bench

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/mulligan-kv/mulligan/apps/bank"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

const appHotCounter = "hot-counter"

// timed returns a trial in which so many callers send transactions for a set time.
func (c Config) timed(app, network string, callers int) Trial {
	t := c.trial(app, "", network)
	t.Clients, t.Duration = callers, 10*time.Second
	if c.DurationGiven {
		t.Duration = c.Duration
	}
	t.Limit = t.Duration + c.Limit
	return t
}

// hot has callers in every region who want the same keys.
func (c Config) hot() (plan []comparison) {
	p99 := func(s Sample) float64 { return s.Latency.P99 }
	if c.wants(appHotCounter) {
		t := c.timed(appHotCounter, global, 100*kv.Regions)
		plan = append(plan,
			reading(t, "commits a second", "", Sample.rate, target{atLeast: 500}),
			reading(t, "latency, p99", " ms", p99, target{atMost: 1000}),
			failedCalls(t))
		for region := range kv.Regions {
			commits := func(s Sample) float64 { return float64(s.Calls.ByRegion[region]) }
			plan = append(plan, reading(t, fmt.Sprint("commits of region ", region), "", commits, target{}))
		}
		plan = append(plan, reading(t, "worst region against best", "×", fairness, target{atLeast: 1.0 / 3}))
	}
	if c.wants(appBank) {
		even := c.timed(appBank, global, 384)
		skewed := even
		skewed.Skew = 0.9
		plan = append(plan,
			speedAgainst(skewed, even, "against even", target{atLeast: 0.5}),
			reading(skewed, "latency, p99", " ms", p99, target{atMost: 1500}))
	}
	return plan
}

func fairness(s Sample) float64 {
	return float64(slices.Min(s.Calls.ByRegion)) / float64(max(slices.Max(s.Calls.ByRegion), 1))
}

// hotCounter deals the callers to the regions, and has all of them raise one counter.
func (t Trial) hotCounter(ctx context.Context, cluster *runtime.Cluster) (Sample, error) {
	const key = "counter"
	sites := cluster.Sites()
	commits := make([]atomic.Int64, len(sites))
	calls := newTally()
	more, stop := context.WithTimeout(ctx, t.Duration)
	defer stop()
	keepCalling(more, t.Clients, func(caller int) error {
		region := caller % len(sites)
		err := calls.do(ctx, sites[region], raise(key))
		if err == nil {
			commits[region].Add(1)
		}
		return err
	})
	s := calls.sample(time.Now())
	for region := range commits {
		s.Calls.ByRegion = append(s.Calls.ByRegion, int(commits[region].Load()))
	}
	return s, checkSum(ctx, cluster, []string{key}, calls.commits, calls.inDoubt)
}

// bank runs the bank as `mulligan run` does, and audits its books.
func (t Trial) bank(ctx context.Context, cluster *runtime.Cluster) (Sample, error) {
	result, err := bank.Run(ctx, cluster, bank.Config{Accounts: Accounts, Duration: t.Duration, Skew: t.Skew, Clients: t.Clients, Seed: t.Seed})
	if err != nil {
		return Sample{}, err
	}
	s := sampleOf(cluster.Transactions())
	s.Latency = latencyOf(result.Latency)
	books, err := bank.Read(ctx, cluster, result)
	if err != nil {
		return Sample{}, err
	}
	return s, books.Check(result)
}
