package bench

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/mulligan-kv/mulligan/apps/coloring"
	"github.com/mulligan-kv/mulligan/apps/conjunctive"
	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/weather"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

const (
	appColoring    = "coloring"
	appWeather     = "weather"
	appConjunctive = "conjunctive"
	appDisjoint    = "disjoint"
)

// A workload is a job, and the check of what it leaves in the store.
type workload struct {
	job   runtime.Job
	check func(context.Context, *kv.Client, runtime.Summary) error
}

func (t Trial) workload(ctx context.Context) (workload, error) {
	switch t.App {
	case appColoring:
		return t.coloring(ctx)
	case appWeather:
		return t.weather(ctx)
	case appConjunctive:
		return t.conjunctive()
	case appDisjoint:
		return t.disjoint(), nil
	}
	return workload{}, fmt.Errorf("%w: there is no app %q", kv.ErrConfig, t.App)
}

func (t Trial) coloring(ctx context.Context) (workload, error) {
	g, err := t.LoadGraph(ctx)
	if err != nil {
		return workload{}, err
	}
	return workload{coloring.Job(g), func(ctx context.Context, store *kv.Client, _ runtime.Summary) error {
		colors, err := coloring.Read(ctx, store, g)
		if err != nil {
			return err
		}
		return colors.Check(g)
	}}, nil
}

func (t Trial) weather(ctx context.Context) (workload, error) {
	g, err := t.LoadGraph(ctx)
	if err != nil {
		return workload{}, err
	}
	job, err := weather.Job(g, weather.Config{Duration: t.Duration, PutRatio: t.PutRatio, Place: graph.NewPartition(g, graph.ByStructure).Place})
	return workload{job, func(ctx context.Context, store *kv.Client, _ runtime.Summary) error {
		result, err := weather.Read(ctx, store, g)
		if err != nil {
			return err
		}
		return result.Check()
	}}, err
}

func (t Trial) conjunctive() (workload, error) {
	job, err := conjunctive.Job(conjunctive.Config{Duration: t.Duration, PutRatio: t.PutRatio, Beta: t.Beta, Seed: t.Seed})
	return workload{job, func(ctx context.Context, store *kv.Client, _ runtime.Summary) error {
		result, err := conjunctive.Read(ctx, store)
		if err != nil {
			return err
		}
		return result.Check(t.options())
	}}, err
}

// disjoint is a job in which nothing conflicts: each task adds one to a counter of its own.
// The counters must add up to the tasks committed.
func (t Trial) disjoint() workload {
	keys := make([]string, 2048)
	for i := range keys {
		keys[i] = "counter/" + strconv.Itoa(i)
	}
	job := runtime.Job{
		Name: appDisjoint, Tasks: len(keys), Repeat: t.Duration,
		Keys: func(task int) runtime.Keys {
			own := keys[task : task+1 : task+1]
			return runtime.Keys{Reads: own, Writes: own}
		},
		Run: func(tx *runtime.Tx, task int) error {
			value, err := tx.Get(keys[task])
			if err != nil {
				return err
			}
			time.Sleep(t.Idle)
			tx.Put(keys[task], strconv.AppendInt(nil, int64(counter(value)+1), 10))
			return nil
		},
	}
	return workload{job, func(ctx context.Context, store *kv.Client, summary runtime.Summary) error {
		items, err := store.GetMany(ctx, keys)
		if err != nil {
			return err
		}
		sum := 0
		for _, item := range items {
			sum += counter(item.Value)
		}
		if sum != summary.Tasks {
			return fmt.Errorf("the counters add up to %d after %d tasks", sum, summary.Tasks)
		}
		return nil
	}}
}

// counter reads anything but a number as 0, which the final sum shows up.
func counter(value []byte) int {
	if value == nil {
		return 0
	}
	n, _ := strconv.Atoi(string(value))
	return n
}
