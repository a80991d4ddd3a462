package weather

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestDeclaredRequestsMeetThePutRatio(t *testing.T) {
	g := must(graph.Grid(2))
	for percent := range 101 {
		job := must(Job(g, Config{Duration: time.Second, PutRatio: float64(percent) / 100}))
		var reads, writes int
		for task := range job.Tasks {
			keys := job.Keys(task)
			reads, writes = reads+min(len(keys.Reads), 1), writes+len(keys.Writes)
		}
		if 100*writes != percent*(reads+writes) {
			t.Errorf("%d%%: %d reads and %d writes", percent, reads, writes)
		}
	}
}

func TestUpdatesAreSpreadEvenly(t *testing.T) {
	for ratio, want := range map[float64][]kind{
		0:       {readOnly},
		0.3:     {update, readOnly, readOnly, update, readOnly, update, readOnly},
		1.0 / 3: {update, readOnly},
		0.5:     {update},
		0.75:    {update, writeOnly, writeOnly},
		1:       {writeOnly},
	} {
		if got := must(mix(ratio)); !slices.Equal(got, want) {
			t.Errorf("%v: got %v, want %v", ratio, got, want)
		}
	}
}

func TestRefusals(t *testing.T) {
	bad := []Config{{PutRatio: 0.5}, {Duration: -time.Second, PutRatio: 0.5}}
	for _, ratio := range []float64{-0.1, 1.1, math.NaN(), math.Inf(1), 1e-300, 0.001, 0.499, 0.999} {
		bad = append(bad, Config{Duration: time.Second, PutRatio: ratio})
	}
	for _, cfg := range bad {
		if _, err := Job(must(graph.Grid(2)), cfg); !errors.Is(err, kv.ErrConfig) {
			t.Errorf("%+v: got %v", cfg, err)
		}
	}
}

func TestClientsGetRangesOfWholeVertices(t *testing.T) {
	job := must(Job(must(graph.Grid(2)), Config{Duration: time.Second, PutRatio: 0.25}))
	var got []int
	for task := range job.Tasks {
		got = append(got, job.Place(task, 3))
	}
	if want := []int{0, 0, 0, 0, 0, 0, 1, 1, 1, 2, 2, 2}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestOnlyUncheckedGoesWrong(t *testing.T) {
	g := must(graph.Grid(6))
	for _, mode := range []runtime.Mode{runtime.Optimistic, runtime.Locked, runtime.Sequential, runtime.Unchecked} {
		for _, ratio := range []float64{0, 0.25, 0.5, 0.75, 1} {
			t.Run(fmt.Sprint(mode, "/", ratio), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					job := must(Job(g, Config{Duration: 250 * time.Millisecond, PutRatio: ratio}))
					job.Mode = mode
					summary, result := run(t, job, g)
					updating := ratio > 0 && ratio < 1
					if summary.Tasks == 0 || (result.Updates() > 0) != updating {
						t.Errorf("%d tasks made %d updates", summary.Tasks, result.Updates())
					}
					wrong := updating && mode == runtime.Unchecked
					if err := result.Check(); (err != nil) != wrong {
						t.Errorf("the check gave %v", err)
					}
					if ratio == 0.5 && !wrong && result.Updates() != summary.Tasks {
						t.Errorf("the store shows %d of %d updates", result.Updates(), summary.Tasks)
					}
				})
			})
		}
	}
}

func run(t *testing.T, job runtime.Job, g *graph.Graph) (runtime.Summary, Result) {
	// Every link has a delay: over one with none, virtual time would stand still.
	const near, far = 2 * time.Millisecond, 20 * time.Millisecond
	network := kv.Network{RoundTrip: [kv.Regions][kv.Regions]time.Duration{{near, far, far}, {far, near, far}, {far, far, near}}}
	cluster := must(runtime.Start(runtime.Config{Store: kv.Config{Network: network, NoSync: true}}))
	defer cluster.Close()
	summary, err := cluster.Run(t.Context(), job)
	if err != nil {
		t.Fatal(err)
	}
	store := must(cluster.Store().Client(kv.ClientConfig{}))
	defer store.Close()
	return summary, must(Read(t.Context(), store, g))
}
