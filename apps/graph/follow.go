package graph

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/layout"
	"github.com/mulligan-kv/mulligan/apps/graph/internal/repair"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// DefaultCacheBytes is the memory for values and edges that a following job's process has, unless it is given another size.
const DefaultCacheBytes = 128 << 20

// MaxStoredValueBytes is the largest value, as JSON, that a vertex of a stored graph can have.
const MaxStoredValueBytes = repair.MaxValueBytes // just under 512 KiB

// FollowOptions say how a [Program] runs on a stored graph. The zero value is ready to use.
type FollowOptions struct {
	// Result is the name under which readers find the values; see [CheckName]. The default is the program's Name.
	Result string
	// Resume carries on from the result's last answer, and does only the work that the changes since then require. Without it
	// the result is computed from nothing, unless other processes are already at work on it. Readers keep the last answer meanwhile.
	Resume bool
	// Once ends the run as soon as there is an answer that covers every change committed before the call.
	Once bool
	// Undirected has the program see a directed graph as undirected. Unweighted has it see every edge with weight 1.
	Undirected, Unweighted bool
	// CacheBytes roughly bounds the values and edges that the process keeps in memory. A task holds all of its vertex's
	// neighbours besides. The default is [DefaultCacheBytes].
	CacheBytes int
	// Processes and OnWait are as in [runtime.Options].
	Processes int
	OnWait    func(runtime.Wait)
	// OnAnswer, if not nil, hears of each answer that this process has published, once it has committed. It must be quick.
	OnAnswer func(Answer)
}

// An Answer describes one version of a result, which is right for the graph as it stood at AsOf.
type Answer struct {
	AsOf     hlc.Stamp
	Vertices int
	// Changes counts the edges that differ from the answer before, and Tasks the calls of Update that it took.
	Changes, Tasks int
	// Afresh says that the answer was computed from nothing.
	Afresh bool
}

// Follow keeps the program's values right while the graph changes. It runs until ctx ends, and then returns the cause.
// Readers get the values with [Stored.Values].
//
// Several processes may follow with the same program and options. One of them does the work, and another takes over if
// that one stops, dies or is cut off. The job waits through failures of servers, and carries on after a restore. If it
// has been stopped for so long that the changes since then have left the window, it recomputes the whole result.
//
// With Resume, the program's Params and the options must be the same as before, or the error wraps
// [runtime.ErrOtherJob]. If the program returns an error or panics, Follow returns a [runtime.TaskError], and the last
// answer stays as it is.
func (p Program[T]) Follow(ctx context.Context, g *Stored, o FollowOptions) error {
	o.Result = cmp.Or(o.Result, p.Name)
	if err := cmp.Or(CheckName(o.Result), p.checkFollows(g, o)); err != nil {
		return err
	}
	job := &repair.Job{
		Cluster: g.cluster, Graph: g.keys, Result: g.resultKeys(o.Result), Program: p.onBytes(),
		Undirected: o.Undirected, Unweighted: o.Unweighted, CacheBytes: cmp.Or(o.CacheBytes, DefaultCacheBytes),
		CheckEntry: func(value []byte) error { return g.checkEntry(value, layout.Ready) },
		LastChange: g.lastChange, Once: o.Once,
		OnAnswer: func(r repair.Report) {
			if o.OnAnswer != nil {
				o.OnAnswer(Answer{AsOf: r.AsOf, Vertices: r.Vertices, Changes: r.Changes, Tasks: r.Tasks, Afresh: r.Afresh})
			}
		},
	}
	follower := runtime.Follower{
		Name: g.JobName(o.Result), Input: p.describe(g, o), Prefixes: []string{string(job.Result)}, Sources: []string{g.keys.Prefix()},
		Resume: o.Resume, Processes: o.Processes, OnWait: o.OnWait, Lead: job.Lead,
	}
	if o.Once {
		return g.followOnce(ctx, follower, o.Result)
	}
	return g.cluster.Follow(ctx, follower)
}

func (p Program[T]) checkFollows(g *Stored, o FollowOptions) error {
	switch {
	case p.First != nil:
		return fmt.Errorf("%w: a stored graph's vertices have no numbers beforehand, so give FirstNamed in place of First", kv.ErrConfig)
	case p.Meaning != AsIs && p.Meaning != AsVertex && p.Meaning != AsShare:
		return fmt.Errorf("%w: there is no Meaning %.40q", kv.ErrConfig, p.Meaning)
	case p.ReadsDegrees && o.Undirected && g.Directed():
		return fmt.Errorf("%w: a directed graph counts only the edges out of each vertex, so a program that reads degrees cannot follow it as undirected", kv.ErrConfig)
	case o.CacheBytes < 0:
		return fmt.Errorf("%w: CacheBytes cannot be negative, as %d is", kv.ErrConfig, o.CacheBytes)
	}
	return nil
}

// describe returns all that decides a result, besides the graph's edges.
func (p Program[T]) describe(g *Stored, o FollowOptions) string {
	input := p.Name
	if p.Params != "" {
		input += ", " + p.Params
	}
	if p.FirstNamed != nil {
		input += fmt.Sprintf(", first %016x", xxhash.Sum64String(strings.Join(p.FirstNamed, "\x00")))
	}
	if o.Undirected && g.Directed() {
		input += ", undirected"
	}
	if o.Unweighted {
		input += ", unweighted"
	}
	return input
}

// errAnswered ends the run of a process that stood by while another published the answer.
var errAnswered = errors.New("another process has published the answer")

// followOnce runs a follower whose Lead returns after one answer. Another process may be leading, and go on for ever, so it
// also returns once that process has published an answer for a stamp after the call.
func (s *Stored) followOnce(ctx context.Context, f runtime.Follower, result string) error {
	var leading atomic.Bool
	lead := f.Lead
	f.Lead = func(ctx context.Context, l *runtime.Lead) error {
		leading.Store(true)
		defer leading.Store(false)
		return lead(ctx, l)
	}

	ctx, stop := context.WithCancelCause(ctx)
	var watching sync.WaitGroup
	watching.Go(func() {
		var called hlc.Stamp
		for ctx.Err() == nil {
			select {
			case <-ctx.Done():
			case <-time.After(100 * time.Millisecond):
			}
			if leading.Load() {
				continue
			}
			// An error here is the servers', and Follow outwaits those.
			if called.IsZero() {
				called, _ = s.Now(ctx)
				continue
			}
			asOf, _ := s.asOf(ctx, result)
			if asOf.After(called) && !leading.Load() {
				stop(errAnswered)
			}
		}
	})
	err := s.cluster.Follow(ctx, f)
	stop(nil)
	watching.Wait()
	if errors.Is(err, errAnswered) {
		return nil
	}
	return err
}
