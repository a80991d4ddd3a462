// Package bench compares Mulligan's modes with each other and with other stores.
//
// A suite is a list of comparisons, and a comparison names its trials. Each run of a trial has
// a process to itself, so that none inherits another's heap. A run counts only committed tasks,
// from the first task to the last commit, and a wrong result is an error, not a figure.
package bench

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/pagerank"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/workload"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A System is what holds a trial's data.
type System string

// The systems.
const (
	Embedded   System = "embedded"
	Processes  System = "processes"
	Etcd       System = "etcd"
	Redis      System = "redis" // with WATCH
	Lua        System = "redis-lua"
	LuaOnDisk  System = "redis-lua-fsync"
	Postgres   System = "postgresql"
	Procedures System = "postgresql-procedures"
	Memory     System = "one-thread"
	Loop       System = "plain-loop" // which waits as the tasks do, and has no store
)

func (s System) isPeer() bool { return s != Embedded && s != Processes && s != Loop }

// Installed returns an error if the system needs a program that is missing.
func (s System) Installed() (err error) {
	name := "postgresql"
	if s == Postgres || s == Procedures {
		_, err = FindPostgres()
	} else if name = "redis-server"; s == Redis || s == Lua || s == LuaOnDisk {
		_, err = exec.LookPath(name)
	}
	if err != nil {
		return fmt.Errorf("%w: %w; install the package %s", kv.ErrConfig, err, name)
	}
	return nil
}

// FindPostgres returns the folder of its programs, which Debian keeps off the path.
func FindPostgres() (string, error) {
	if found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/postgres"); len(found) > 0 {
		return filepath.Dir(found[len(found)-1]), nil
	}
	path, err := exec.LookPath("postgres")
	return filepath.Dir(path), err
}

// Accounts is the size of the bank.
const Accounts = 100_000

// PageRank has the usual settings.
var PageRank = pagerank.Config{Damping: 0.85, Tolerance: 1e-6}

// GraphApps returns the names of the jobs on a graph that end by themselves.
func GraphApps() []string {
	return []string{appColoring, "matching", "components", appSSSP, "communities", "pagerank"}
}

// A Trial is all that decides a measurement. Suites that ask for equal Trials share the runs.
type Trial struct {
	System  System `json:"system"`
	App     string `json:"app"`
	Graph   string `json:"graph,omitempty"`
	Network string `json:"network"`
	// Every embedded node has a replica of every key. Separate processes keep three.
	Nodes   int    `json:"nodes"`
	Clients int    `json:"clients"`
	Seed    uint64 `json:"seed"`

	// The clients of separate processes are shared among so many Processes, in the regions from Region on.
	Processes int `json:"processes,omitempty"`
	Region    int `json:"region,omitempty"`

	Mode     runtime.Mode     `json:"mode,omitempty"`
	Rollback runtime.Strategy `json:"rollback,omitempty"`
	R        int              `json:"r,omitempty"`
	W        int              `json:"w,omitempty"`

	// Duration is how long a repeating job runs, and Idle how long each task waits.
	Duration time.Duration `json:"duration_ns,omitempty"`
	Idle     time.Duration `json:"idle_ns,omitempty"`
	PutRatio float64       `json:"put_ratio,omitempty"`
	Beta     float64       `json:"beta,omitempty"`
	Skew     float64       `json:"skew,omitempty"`
	// Limit, if set, is how long a run may take before it counts as unfinished.
	Limit time.Duration `json:"limit_ns,omitempty"`
	// Window, if set, makes the trial a soak: it runs once, and its usage is sampled.
	Window time.Duration `json:"window_ns,omitempty"`

	// Keys is the size of the large transaction of many-keys, or the number of keys that an app of the suite large writes.
	Keys int `json:"keys,omitempty"`
	// Watchers is how many each process of read-mix has that get nothing.
	Watchers int `json:"watchers,omitempty"`
	// Follows is the app that follows the graph in the suite live, and Rate the changes a second to that graph.
	Follows string  `json:"follows,omitempty"`
	Rate    float64 `json:"rate,omitempty"`
	// Start is when the processes of one run begin together. Only they are given it.
	Start time.Time `json:"start,omitzero"`
	// Busy has other threads compete for every core.
	Busy bool `json:"busy,omitempty"`
	// Cluster is the file of the servers that were started for one run. Only the process that takes the run is given it.
	Cluster string `json:"cluster,omitempty"`
}

func (t Trial) on(s System) Trial {
	t.System = s
	if s.isPeer() {
		t.Mode = ""
	}
	return t
}

func (t Trial) in(mode runtime.Mode) Trial {
	t.Mode = mode
	return t
}

func (t Trial) sequential(r, w int) Trial {
	t.Mode, t.R, t.W = runtime.Sequential, r, w
	return t
}

func (t Trial) replicas() int {
	if t.System == Processes {
		return min(t.Nodes, usualNodes)
	}
	return t.Nodes
}

func (t Trial) isSoak() bool { return t.Window > 0 }

// runsOnce is true of the long trials that gain little from being repeated.
func (t Trial) runsOnce() bool {
	return t.isSoak() || t.System == Loop || t.isLarge() || t.App == appLiveWork || t.App == appLiveMemory
}

// contender names who runs the trial.
func (t Trial) contender() string {
	switch {
	case t.System.isPeer() || t.System == Loop:
		return string(t.System)
	case t.Mode == runtime.Sequential:
		return fmt.Sprintf("sequential N%dR%dW%d", t.replicas(), t.R, t.W)
	}
	return string(t.Mode)
}

// setting names what is run, and where.
func (t Trial) setting() string {
	_, graphName := filepath.Split(t.Graph)
	parts := []string{strings.TrimSpace(t.App + " " + graphName), t.Network, text.Count(t.Clients, "client")}
	switch {
	case t.System.isPeer() && t.Processes == 1:
		parts = append(parts, fmt.Sprintf("all in region %d", t.Region))
	case t.System.isPeer():
	case t.Processes > 1:
		parts = append(parts, fmt.Sprintf("%d nodes and a process in each region", t.Nodes))
	case t.Processes == 1:
		parts = append(parts, fmt.Sprintf("%d nodes and one process in region %d", t.Nodes, t.Region))
	}
	if t.PutRatio > 0 {
		parts = append(parts, fmt.Sprintf("N=%d, %.0f%% writes", t.Nodes, 100*t.PutRatio))
	}
	if t.Beta > 0 {
		parts = append(parts, fmt.Sprintf("β=%v", t.Beta))
	}
	if t.App == appBank {
		parts = append(parts, fmt.Sprint("skew ", t.Skew))
	}
	if t.Idle > 0 {
		parts = append(parts, fmt.Sprintf("%v idle a task", t.Idle))
	}
	if t.isLarge() && t.Keys > 0 {
		parts = append(parts, fmt.Sprintf("%d keys", t.Keys))
	}
	if t.Follows != "" {
		parts = append(parts, t.Follows)
	}
	if t.Rate > 0 {
		parts = append(parts, fmt.Sprintf("%v changes a second", t.Rate))
	}
	if t.Watchers > 0 {
		parts = append(parts, fmt.Sprintf("%d idle watchers each", t.Watchers))
	}
	if t.Busy {
		parts = append(parts, "busy machine")
	}
	if t.isSoak() {
		parts = append(parts, fmt.Sprintf("%v with a window of %v", t.Duration, t.Window))
	}
	return strings.Join(parts, ", ")
}

func (t Trial) String() string { return t.setting() + ": " + t.contender() }

// LoadGraph returns the trial's graph: one that [graph.Load] knows, or "clique:VERTICES".
func (t Trial) LoadGraph(ctx context.Context) (*graph.Graph, error) {
	const maxClique = 2000
	size, isClique := strings.CutPrefix(t.Graph, "clique:")
	if !isClique {
		return graph.Load(ctx, t.Graph, graph.Options{Seed: t.Seed, Weighted: t.App == appSSSP})
	}
	n, err := strconv.Atoi(size)
	if err != nil || n < 2 || n > maxClique {
		return nil, &graph.InputError{Source: t.Graph, Err: fmt.Errorf("a clique has from 2 to %d vertices", maxClique)}
	}
	var edges strings.Builder
	for v := range n {
		for u := range v {
			fmt.Fprintln(&edges, u, v)
		}
	}
	return graph.Read(ctx, strings.NewReader(edges.String()), t.Graph, graph.Options{Format: graph.FormatEdges, Header: graph.HeaderNo})
}

// A Sample is what one run measured. It shares its JSON names with `mulligan run --json`.
type Sample struct {
	Tasks      int              `json:"tasks"`
	Attempts   int              `json:"attempts"`
	Violations int              `json:"violations"`
	Seconds    float64          `json:"elapsed_seconds"`
	Detection  workload.Latency `json:"detection_ms,omitzero"`
	Recovery   workload.Latency `json:"recovery_ms,omitzero"`
	Latency    workload.Latency `json:"latency_ms,omitzero"`
	// An Unfinished run was stopped at its Limit, or for the reason in Stopped, and measured nothing but Seconds.
	Unfinished bool   `json:"unfinished,omitempty"`
	Stopped    string `json:"stopped,omitempty"`
	// Calls is set if the benchmark itself called Do.
	Calls *Calls `json:"calls,omitempty"`
	// Absences and Expulsions count the times that the coordinator of a watched run gave up on a node, and on a process.
	// Coordinator has its heap, garbage included.
	Absences    int     `json:"absences,omitempty"`
	Expulsions  int     `json:"expulsions,omitempty"`
	Coordinator []Usage `json:"coordinator,omitempty"`
	// CPUSeconds is that of all the processes, from their start to their end.
	CPUSeconds float64 `json:"cpu_seconds,omitempty"`
	PeakRSS    float64 `json:"peak_rss_mib,omitempty"`
	Usage      []Usage `json:"usage,omitempty"`
	// Readings has what a run of the suite large, live or reads measured, each as often as it was measured.
	Readings Readings `json:"readings,omitempty"`
	// ReadMS is how long one read of a peer took from each region, through the delay proxies.
	ReadMS []float64 `json:"read_ms,omitempty"`
}

func (s Sample) rate() float64 { return float64(s.Tasks) / s.Seconds }

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

func latencyOf(l runtime.Latency) workload.Latency {
	return workload.Latency{P50: milliseconds(l.P50), P99: milliseconds(l.P99), P999: milliseconds(l.P999), Max: milliseconds(l.Max)}
}

// Serve is the child's side of a run: it reads a Trial, measures it, and writes the Sample.
func Serve(ctx context.Context, in io.Reader, out io.Writer, measure func(context.Context, Trial) (Sample, error)) error {
	var t Trial
	if err := json.NewDecoder(in).Decode(&t); err != nil {
		return fmt.Errorf("reading the trial: %w", err)
	}
	sample, err := measure(ctx, t)
	if err != nil {
		return err
	}
	return json.NewEncoder(out).Encode(sample)
}
