package workload

import (
	"cmp"
	"context"
	"errors"
	"io"
	"math"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/graph/stream"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/runtime"
)

// Traffic is a generated stream of changes, which writers in several regions make to a stored graph.
type Traffic struct {
	// Graph is what the stored graph holds at the start.
	Graph *graph.Graph
	// Rate is the changes a second of all the regions together.
	Rate float64
	// Start, if it has yet to come, is when the changes begin.
	Start    time.Time
	Duration time.Duration
	Seed     uint64
}

// A TrafficResult tells how well a job kept up.
type TrafficResult struct {
	Regions, Changes int
	// Elapsed runs until the last change has committed.
	Elapsed time.Duration
	// Lag runs from when a change was due to be made, in any region, until a view shows an answer that has it.
	Lag runtime.Latency
}

// Rate returns the changes that committed in a second.
func (r TrafficResult) Rate() float64 { return float64(r.Changes) / max(r.Elapsed.Seconds(), 1e-9) }

// Join returns the result of both regions together. Its lag is that of the worse.
func (r TrafficResult) Join(other TrafficResult) TrafficResult {
	a, b := r.Lag, other.Lag
	return TrafficResult{
		Regions: r.Regions + other.Regions, Changes: r.Changes + other.Changes, Elapsed: max(r.Elapsed, other.Elapsed),
		Lag: runtime.Latency{P50: max(a.P50, b.P50), P99: max(a.P99, b.P99), P999: max(a.P999, b.P999), Max: max(a.Max, b.Max)},
	}
}

// RunLive follows g, and once there is an answer has each of the cluster's regions send its share of the traffic.
func (f Follower) RunLive(ctx context.Context, cluster *runtime.Cluster, g *graph.Stored, t Traffic, stderr io.Writer) (FollowSummary, error) {
	errOver := errors.New("the traffic is over")
	f.Options.Once = false
	var summary FollowSummary
	sites := cluster.Sites()
	results := make([]TrafficResult, len(sites))
	run, ctx := errgroup.WithContext(ctx)
	run.Go(func() (err error) {
		summary, err = f.Run(ctx, g, stderr)
		return err
	})
	run.Go(func() error {
		regions, ctx := errgroup.WithContext(ctx)
		for region, site := range sites {
			regions.Go(func() (err error) {
				results[region], err = t.Send(ctx, site, g.Name(), f.Options.Result, region, len(sites))
				return err
			})
		}
		if err := regions.Wait(); err != nil {
			return err
		}
		return errOver
	})
	if err := run.Wait(); !errors.Is(err, errOver) {
		return summary, err
	}
	summary.Traffic = new(TrafficResult)
	for _, result := range results {
		*summary.Traffic = summary.Traffic.Join(result)
	}
	return summary, nil
}

// dueTimes has a row for each writer, in which each of its transactions says when its changes were due.
var dueTimes = runtime.Table[time.Time]{Prefix: "live-traffic/"}

// A timed is a stamp, with the time of something that it stands for.
type timed struct {
	stamp hlc.Stamp
	at    time.Time
}

// Send is one region's part of the traffic. It waits for the result's first answer, makes its share of the changes, and
// measures how soon the answers in this region have every region's changes. The regions' clocks must agree.
func (t Traffic) Send(ctx context.Context, site *runtime.Cluster, graphName, result string, region, regions int) (TrafficResult, error) {
	g, err := graph.Open(ctx, site, graphName)
	if err == nil {
		err = g.Await(ctx, result)
	}
	if err != nil {
		return TrafficResult{}, err
	}
	writers := make([]writer, writersInRegion)
	for i := range writers {
		share, shares := i*regions+region, len(writers)*regions
		writers[i] = writer{site: site, graph: g, churn: stream.NewChurn(t.Graph, t.Seed, share, shares), share: share, shares: shares}
	}

	if err := Wait(ctx, time.Until(t.Start)); err != nil {
		return TrafficResult{}, err
	}

	sent := TrafficResult{Regions: 1}
	var changes, answers []timed // when each was due; when each arrived
	var end hlc.Stamp            // of this region's changes
	ended := make(chan struct{})
	isPastEnd := func(stamp hlc.Stamp) bool {
		select {
		case <-ended:
			return !stamp.Before(end)
		default:
			return false
		}
	}
	work, ctx := errgroup.WithContext(ctx)
	feed := site.Watch(ctx, runtime.WatchOptions{Prefixes: []string{dueTimes.Prefix}})
	work.Go(func() (err error) {
		began := time.Now()
		writing, ctx := errgroup.WithContext(ctx)
		for i := range writers {
			writing.Go(func() error { return writers[i].write(ctx, t, began) })
		}
		err = writing.Wait()
		for _, w := range writers {
			sent.Changes += w.changes
		}
		sent.Elapsed, end = time.Since(began), site.Committed()
		close(ended)
		return err
	})
	work.Go(func() error {
		for commit, err := range feed {
			if err != nil {
				return err
			}
			for _, w := range commit.Writes {
				due, err := dueTimes.Decode(w.Value)
				if err != nil {
					return err
				}
				changes = append(changes, timed{commit.Stamp, due})
			}
			if isPastEnd(commit.Stamp) {
				break
			}
		}
		return nil
	})
	work.Go(func() error {
		for asOf, err := range g.Answers(ctx, result) {
			answers = append(answers, timed{asOf, time.Now()})
			if err != nil || isPastEnd(asOf) {
				return err
			}
		}
		return nil
	})
	err = work.Wait()
	sent.Lag = lagOf(changes, answers)
	return sent, err
}

// writersInRegion is how many sessions a region has. A session runs one transaction at a time, and each waits for its reads.
const writersInRegion = 16

// A writer makes one of several shares of the changes, in a session of its own.
type writer struct {
	site          *runtime.Cluster
	graph         *graph.Stored
	churn         *stream.Churn
	share, shares int
	changes       int // that it has sent
}

// write keeps to a fixed schedule. Each change has a transaction of its own, up to a thousand a second among all the writers.
func (w *writer) write(ctx context.Context, t Traffic, began time.Time) error {
	const mostTransactions = 1000
	each := int(math.Ceil(t.Rate / mostTransactions))
	turn := time.Duration(float64(each) / t.Rate * float64(time.Second)) // the writers take turns
	session, row := w.site.NewSession(), strconv.Itoa(w.share)
	var sent []*runtime.Pending
	await := func(unfinished int) error {
		for ; len(sent) > unfinished; sent = sent[1:] {
			if err := sent[0].Wait(ctx); err != nil {
				return err
			}
		}
		return nil
	}
	for next := w.share; float64(next*each) < t.Rate*t.Duration.Seconds(); next += w.shares {
		due := began.Add(time.Duration(next) * turn)
		if err := cmp.Or(Wait(ctx, time.Until(due)), await(runtime.MaxPending)); err != nil {
			return err
		}
		batch := make([]graph.Change, each)
		for i := range batch {
			batch[i] = w.churn.Next()
		}
		sent = append(sent, session.Go(ctx, func(tx *runtime.Tx) error {
			dueTimes.Put(tx, row, due)
			return w.graph.Apply(tx, batch...)
		}))
		w.changes += each
	}
	return await(0)
}

// lagOf matches each change with the first answer that has it. Both lists are in stamp order.
func lagOf(changes, answers []timed) runtime.Latency {
	var lags []time.Duration
	for _, change := range changes {
		for len(answers) > 0 && answers[0].stamp.Before(change.stamp) {
			answers = answers[1:]
		}
		if len(answers) > 0 { // otherwise it is another region's, from after this one had finished
			lags = append(lags, answers[0].at.Sub(change.at))
		}
	}
	if len(lags) == 0 {
		return runtime.Latency{}
	}
	slices.Sort(lags)
	at := func(share float64) time.Duration { return lags[int(share*float64(len(lags)-1))] }
	return runtime.Latency{P50: at(0.5), P99: at(0.99), P999: at(0.999), Max: at(1)}
}
