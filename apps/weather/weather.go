// Package weather keeps updating a graph's vertices from their neighbours: each
// takes the mean of the temperatures around it, round after round.
//
// Any temperatures look plausible, so each vertex also counts its updates and notes
// its neighbours' counts. One update at a time, whichever end of an edge went last
// saw the other's present count, and the edge is sound. Two updates that miss each
// other leave it unsound. The next update would mend that, so it first records a
// fault, which stays.
package weather

import (
	"fmt"
	"strconv"
	"time"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A prefix and a vertex's name make a key.
const (
	// Prefix is for the vertex's state, which is binary.
	Prefix = "weather/"
	// SensorPrefix is for its sensor's reading: whole degrees, as decimal text. No
	// task reads it, so writing it adds load and no conflict.
	SensorPrefix = "sensor/"
)

// Config describes a run.
type Config struct {
	// Duration is how long the tasks are repeated. It must be positive.
	Duration time.Duration
	// PutRatio is the share of requests that are writes, from 0 to 1. An update is one
	// read and one write, which gives 0.5. Tasks that only read bring the share down,
	// and tasks that only write bring it up. It must be reachable with 100 tasks a
	// vertex, as any number with two decimal places is.
	PutRatio float64
	// Place gives each vertex a client, as [graph.Partition.Place] does. By default each
	// client has one range of vertices.
	Place func(vertex, clients int) int
}

// Job returns the job that keeps updating g. Its error wraps [kv.ErrConfig].
func Job(g *graph.Graph, cfg Config) (runtime.Job, error) {
	if cfg.Duration <= 0 {
		return runtime.Job{}, fmt.Errorf("%w: the duration must be positive, not %v", kv.ErrConfig, cfg.Duration)
	}
	round, err := mix(cfg.PutRatio)
	if err != nil {
		return runtime.Job{}, err
	}
	for v := range graph.Vertex(g.Vertices()) {
		if degree := len(g.Neighbors(v)); degree > maxDegree {
			return runtime.Job{}, fmt.Errorf("%w: vertex %.80q has %d neighbours, and weather has room for %d", kv.ErrConfig, g.Name(v), degree, maxDegree)
		}
	}
	if cfg.Place == nil {
		cfg.Place = graph.NewPartition(g, graph.ByRange).Place
	}
	m := &model{g: g, round: round, stateKeys: keysOf(g, Prefix)}
	if cfg.PutRatio > 0.5 {
		m.sensorKeys = keysOf(g, SensorPrefix)
	}
	job := g.NewJob("weather", Prefix, SensorPrefix)
	job.Tasks, job.Repeat, job.Keys, job.Run = g.Vertices()*len(round), cfg.Duration, m.keys, m.run
	job.Place = func(task, clients int) int { return cfg.Place(task/len(round), clients) }
	job.TaskName = func(task int) string { return g.Name(graph.Vertex(task / len(round))) }
	return job, nil
}

func keysOf(g *graph.Graph, prefix string) []string {
	prefix = g.Prefix(prefix)
	keys := make([]string, g.Vertices())
	for v := range keys {
		keys[v] = prefix + g.Name(graph.Vertex(v))
	}
	return keys
}

// A model is what a job's tasks share. None of them changes it.
type model struct {
	g     *graph.Graph
	round []kind // of each vertex's tasks, which are numbered consecutively
	// The keys are indexed by vertex. There are no sensorKeys if no task needs them.
	stateKeys, sensorKeys []string
}

func (m *model) task(task int) (graph.Vertex, kind) {
	return graph.Vertex(task / len(m.round)), m.round[task%len(m.round)]
}

func (m *model) keys(task int) runtime.Keys {
	v, kind := m.task(task)
	if kind == writeOnly {
		return runtime.Keys{Writes: m.sensorKeys[v : v+1]}
	}
	neighbors := m.g.Neighbors(v)
	reads := append(make([]string, 0, 1+len(neighbors)), m.stateKeys[v])
	for _, u := range neighbors {
		reads = append(reads, m.stateKeys[u])
	}
	if kind == readOnly {
		return runtime.Keys{Reads: reads}
	}
	return runtime.Keys{Reads: reads, Writes: m.stateKeys[v : v+1]}
}

func (m *model) run(tx *runtime.Tx, task int) error {
	v, kind := m.task(task)
	if kind == writeOnly {
		tx.Put(m.sensorKeys[v], strconv.AppendInt(nil, climate(v), 10))
		return nil
	}
	next, err := advance(m.g, v, func(u graph.Vertex) (state, error) {
		value, err := tx.Get(m.stateKeys[u])
		if err != nil {
			return nil, err
		}
		return parse(m.g, u, value)
	})
	if err == nil && kind == update {
		tx.Put(m.stateKeys[v], next)
	}
	return err
}
