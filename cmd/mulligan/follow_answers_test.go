package main

// This file has the judge of TestFollowersStayRightUnderFaults, which reads answers and checks them.

import (
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"math"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/apps/coloring"
	"github.com/mulligan-kv/mulligan/apps/communities"
	"github.com/mulligan-kv/mulligan/apps/components"
	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/matching"
	"github.com/mulligan-kv/mulligan/apps/pagerank"
	"github.com/mulligan-kv/mulligan/apps/sssp"
	"github.com/mulligan-kv/mulligan/hlc"
)

// A followedApp is one of the apps that follow the test's graph.
type followedApp struct {
	name, flags string
	// check returns an error unless the answer is right for the graph.
	check func(*graph.Graph, []graph.Value) error
}

func (a followedApp) commandLine() string {
	return fmt.Sprintf("run %s stored:g --follow --resume %s", a.name, a.flags)
}

func checkWith[T any, R ~[]T](p graph.Program[T], absent T, check func(R, *graph.Graph) error) func(*graph.Graph, []graph.Value) error {
	return func(g *graph.Graph, answer []graph.Value) error {
		values, err := p.Gather(g, answer, absent)
		if err != nil {
			return err
		}
		return check(values, g)
	}
}

// followedApps returns all six apps, with components first.
func followedApps() ([]followedApp, error) {
	loose := pagerank.Config{Damping: 0.5, Tolerance: 0.001}
	ranking, err := pagerank.Program(loose)
	checkRanks := func(ranks pagerank.Ranks, g *graph.Graph) error { return ranks.Check(g, loose) }
	checkDistances := func(distances sssp.Distances, g *graph.Graph) error {
		source, present := g.Find("0")
		if !present {
			return errors.New("the source is gone, though the stream never removes it")
		}
		return distances.Check(g, source)
	}
	return []followedApp{
		{"components", "", checkWith(components.Program(), components.None, components.Labels.Check)},
		{"coloring", "", checkWith(coloring.Program(), coloring.None, coloring.Colors.Check)},
		{"matching", "", checkWith(matching.Program(), matching.None, matching.Mates.Check)},
		{"communities", "", checkWith(communities.Program(), communities.None, communities.Labels.Check)},
		{"pagerank", fmt.Sprint("--damping ", loose.Damping, " --tolerance ", loose.Tolerance), checkWith(ranking, 0, checkRanks)},
		{"sssp", "--source 0", checkWith(sssp.Program("0"), math.Inf(1), checkDistances)},
	}, err
}

// An answerJudge keeps reading one app's answers, and checks each against the graph at the answer's stamp.
type answerJudge struct {
	followedApp
	stored *graph.Stored

	mu sync.Mutex
	// stamps has the stamp of each answer that was found right, and contents a hash of its values.
	stamps   map[hlc.Stamp]bool
	contents map[uint64]bool
	latest   hlc.Stamp // the greatest of stamps
}

func newAnswerJudge(app followedApp, stored *graph.Stored) *answerJudge {
	return &answerJudge{followedApp: app, stored: stored, stamps: map[hlc.Stamp]bool{}, contents: map[uint64]bool{}}
}

// outwait calls read until it succeeds or ctx ends, since servers may be away. No outage excuses a missing graph or answer.
func outwait(ctx context.Context, read func(context.Context) error) error {
	for ctx.Err() == nil {
		attempt, cancel := context.WithTimeout(ctx, 10*time.Second)
		err := read(attempt)
		cancel()
		if err == nil || errors.Is(err, graph.ErrNoAnswer) || errors.Is(err, graph.ErrNoGraph) {
			return err
		}
		time.Sleep(50 * time.Millisecond)
	}
	return ctx.Err()
}

// run judges answers until one is wrong or ctx ends. The app must have published an answer already.
func (j *answerJudge) run(ctx context.Context) error {
	for {
		var answer []graph.Value
		err := outwait(ctx, func(ctx context.Context) error {
			answer = nil
			for value, err := range j.stored.AllValues(ctx, j.name) {
				if err != nil {
					return err
				}
				answer = append(answer, value)
			}
			return nil
		})
		if err == nil {
			_, err = j.judge(ctx, answer)
		}
		if err != nil {
			return err
		}
		time.Sleep(100 * time.Millisecond) // leaves the processors to the cluster
	}
}

// judge checks an answer, and returns the graph that it is right for.
func (j *answerJudge) judge(ctx context.Context, answer []graph.Value) (then *graph.Graph, _ error) {
	if len(answer) == 0 {
		return nil, errors.New("an answer is empty, and the graph never is")
	}
	asOf, content := answer[0].AsOf, fnv.New64()
	for _, value := range answer {
		if value.AsOf != asOf {
			return nil, fmt.Errorf("one answer has values as of both %v and %v", asOf, value.AsOf)
		}
		fmt.Fprintln(content, value.Vertex, string(value.JSON))
	}
	err := outwait(ctx, func(ctx context.Context) (err error) {
		then, err = j.stored.Snapshot(ctx, asOf, false)
		return err
	})
	if err != nil {
		return nil, err
	}
	if err := j.check(then, answer); err != nil {
		return nil, fmt.Errorf("the answer as of %v is wrong: %w", asOf, err)
	}

	j.mu.Lock()
	defer j.mu.Unlock()
	j.stamps[asOf] = true
	j.contents[content.Sum64()] = true
	if asOf.After(j.latest) {
		j.latest = asOf
	}
	return then, nil
}

// tally counts the right answers by their stamps and by their values, and gives the latest stamp.
func (j *answerJudge) tally() (stamps, contents int, latest hlc.Stamp) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return len(j.stamps), len(j.contents), j.latest
}
