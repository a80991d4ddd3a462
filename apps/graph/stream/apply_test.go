package stream_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/graph/internal/layout"
	"github.com/mulligan-kv/mulligan/apps/graph/stream"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime"
)

// emptyGraph is on a network that is slow enough for many batches to be under way at once.
func emptyGraph(t *testing.T) (*runtime.Cluster, *graph.Stored) {
	network, err := kv.LoadNetwork("regional")
	check(t, err)
	cluster, err := runtime.Start(runtime.Config{Store: kv.Config{Network: network}})
	check(t, err)
	t.Cleanup(func() { check(t, cluster.Close()) })
	g, err := graph.Create(t.Context(), cluster, "g", true)
	check(t, err)
	return cluster, g
}

func sourceOf(changes []graph.Change) stream.Source {
	return func(_ context.Context, emit func(graph.Change) error) error {
		for _, c := range changes {
			if err := emit(c); err != nil {
				return err
			}
		}
		return nil
	}
}

// numbered returns additions whose edges sort in the order of the stream.
func numbered(n int) (changes []graph.Change) {
	for i := range n {
		changes = append(changes, graph.Change{From: fmt.Sprintf("%06d", i), To: "hub", Weight: 1})
	}
	return changes
}

// requireApplied fails unless g is what the changes make of an empty graph, and the stream has left no key of its own.
func requireApplied(t *testing.T, cluster *runtime.Cluster, g *graph.Stored, changes []graph.Change) {
	t.Helper()
	want := map[ends]float64{}
	for _, c := range changes {
		want[ends{c.From, c.To}] = c.Weight
		if c.Remove {
			delete(want, ends{c.From, c.To})
		}
	}
	now, err := g.Now(t.Context())
	check(t, err)
	for edge, err := range g.Edges(t.Context(), now) {
		check(t, err)
		if weight, ok := want[ends{edge.From, edge.To}]; !ok || weight != edge.Weight {
			t.Fatalf("the first %d changes do not give %+v", len(changes), edge)
		}
		delete(want, ends{edge.From, edge.To})
	}
	if len(want) > 0 {
		t.Fatalf("%d edges of the first %d changes are missing", len(want), len(changes))
	}
	reader, err := cluster.Reader(t.Context())
	check(t, err)
	defer reader.Close()
	for item, err := range reader.Scan(t.Context(), "stored-stream:") {
		t.Errorf("the key %q is left, with the error %v", item.Key, err)
	}
}

func TestChangesAreAppliedInOrder(t *testing.T) {
	cluster, g := emptyGraph(t)
	random := rand.New(rand.NewPCG(1, 0))
	var changes []graph.Change
	var want stream.Totals
	for i := range 10 * stream.MaxBatch {
		c := graph.Change{From: fmt.Sprint("u", random.IntN(20)), To: fmt.Sprint("v", random.IntN(20)), Weight: float64(i), Remove: i%3 == 0}
		changes = append(changes, c)
		want.Applied++
		if c.Remove {
			want.Removals++
		}
	}
	totals, err := stream.Apply(t.Context(), cluster, g, sourceOf(changes))
	if err != nil || totals != want {
		t.Fatalf("got %#v and %v, want %#v", totals, err, want)
	}
	requireApplied(t, cluster, g, changes)
}

func TestAllBeforeABadChangeIsApplied(t *testing.T) {
	cluster, g := emptyGraph(t)
	changes := numbered(2000)
	changes[1234].To = ""
	totals, err := stream.Apply(t.Context(), cluster, g, sourceOf(changes))
	if !errors.Is(err, kv.ErrInvalid) || totals != (stream.Totals{Applied: 1234}) {
		t.Fatalf("got %#v and %v", totals, err)
	}
	requireApplied(t, cluster, g, changes[:1234])
}

func TestNothingAfterAFailedTransactionIsApplied(t *testing.T) {
	cluster, g := emptyGraph(t)
	changes := numbered(8 * stream.MaxBatch)
	const refused = 2*stream.MaxBatch + 7
	key := layout.Graph{Name: "g"}.Vertex(changes[refused].From)
	check(t, cluster.Configure(runtime.TxOptions{Predicates: []monitor.Predicate{monitor.Never("banned", monitor.Compare(key, monitor.OpGreater, 0))}}))
	totals, err := stream.Apply(t.Context(), cluster, g, sourceOf(changes))
	if _, ok := errors.AsType[*runtime.PredicateError](err); !ok || totals.Applied > refused || totals.Applied <= refused-stream.MaxBatch || totals.InDoubt > 0 {
		t.Fatalf("got %#v and %v", totals, err)
	}
	requireApplied(t, cluster, g, changes[:totals.Applied])
}

func TestCancellingLeavesAKnownPrefix(t *testing.T) {
	cluster, g := emptyGraph(t)
	changes := numbered(20 * stream.MaxBatch)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	totals, err := stream.Apply(ctx, cluster, g, func(ctx context.Context, emit func(graph.Change) error) error {
		err := sourceOf(changes[:len(changes)/2])(ctx, emit)
		cancel()
		return errors.Join(err, sourceOf(changes[len(changes)/2:])(ctx, emit))
	})
	if !errors.Is(err, context.Canceled) || totals.Applied+totals.InDoubt > len(changes)/2 {
		t.Fatalf("got %#v and %v", totals, err)
	}
	if totals.InDoubt == 0 { // a stalled machine may leave some
		requireApplied(t, cluster, g, changes[:totals.Applied])
	}
}

// A change that waited for a full batch, or a failure that waited for the next change, would leave this test stuck.
func TestATrickleIsAppliedAndFailsAtOnce(t *testing.T) {
	cluster, g := emptyGraph(t)
	totals, err := stream.Apply(t.Context(), cluster, g, func(ctx context.Context, emit func(graph.Change) error) error {
		err := emit(graph.Change{From: "a", To: "b", Weight: 1})
		for present := false; err == nil && !present; {
			err = cluster.Do(ctx, func(tx *runtime.Tx) (err error) {
				_, present, err = g.Weight(tx, "a", "b")
				return err
			})
		}
		if err := errors.Join(err, graph.Delete(ctx, cluster, "g"), emit(graph.Change{From: "b", To: "c", Weight: 1})); err != nil {
			return err
		}
		<-ctx.Done()
		return ctx.Err()
	})
	if !errors.Is(err, graph.ErrNoGraph) || totals != (stream.Totals{Applied: 1}) {
		t.Errorf("got %#v and %v", totals, err)
	}
}

func TestPaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // whose clock is simulated
		var got []time.Duration
		began := time.Now()
		check(t, sourceOf(numbered(3)).Paced(4)(t.Context(), func(graph.Change) error {
			got = append(got, time.Since(began))
			return nil
		}))
		if want := []time.Duration{0, 250 * time.Millisecond, 500 * time.Millisecond}; !slices.Equal(got, want) {
			t.Errorf("the changes came at %v, want %v", got, want)
		}
	})
}
