// Peers takes one run of an app on etcd, Redis, PostgreSQL or one thread, for `mulligan bench`. It reads a
// trial as JSON and prints a sample. It is a module of its own, to keep the drivers out of the mulligan
// binary and of the programs that import Mulligan.
package main

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"sync"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/bench"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/workload"
	"github.com/mulligan-kv/mulligan/kv"
)

func main() {
	workload.CollectLessOften() // as the mulligan command does
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := bench.Serve(ctx, os.Stdin, os.Stdout, measure)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "peers:", err)
		os.Exit(1)
	}
}

// A rig is what a run sets up, and takes down in reverse order.
type rig struct {
	dir     string
	network kv.Network

	mu   sync.Mutex
	undo []func()
}

func (r *rig) atEnd(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.undo = append(r.undo, f)
}

func (r *rig) close() {
	for _, f := range slices.Backward(r.undo) {
		f()
	}
	os.RemoveAll(r.dir)
}

// serve runs a server until the rig closes.
func (r *rig) serve(ctx context.Context, command func(context.Context) (*exec.Cmd, error)) error {
	ctx, stop := context.WithCancel(ctx)
	server, err := command(ctx)
	if err == nil {
		err = server.Start()
	}
	if err != nil {
		stop()
		return err
	}
	r.atEnd(func() {
		stop()
		_ = server.Wait() // reports only that it was stopped
	})
	return nil
}

// A task is what a trial has the clients do, on the keys below a number.
type task struct {
	program
	keys, widest int // in all, and in one step
	run          func(context.Context, []client) (bench.Sample, error)
	check        func(values []float64) error
}

func taskOf(ctx context.Context, t bench.Trial) (task, error) {
	if t.App == "bank" {
		run := func(ctx context.Context, clients []client) (bench.Sample, error) { return runBank(ctx, t, clients) }
		return task{teller, ledgerOf(t, t.Clients), 3, run, checkBooks}, nil
	}
	g, err := t.LoadGraph(ctx)
	if err != nil {
		return task{}, err
	}
	job, err := newGraphJob(t.App, g)
	run := func(ctx context.Context, clients []client) (bench.Sample, error) { return job.runOn(ctx, g, clients) }
	return task{job.program, g.Vertices(), 1 + g.Stats().MaxDegree, run, job.check}, err
}

func (r *rig) start(ctx context.Context, t bench.Trial, work task) (dialer, error) {
	switch t.System {
	case bench.Etcd:
		return r.startEtcd(ctx, work.widest)
	case bench.Redis:
		return r.startRedis(ctx, "", inMemory)
	case bench.Lua:
		return r.startRedis(ctx, work.lua, inMemory)
	case bench.LuaOnDisk:
		return r.startRedis(ctx, work.lua, onDisk)
	case bench.Postgres:
		return r.startPostgres(ctx, work.keys, t.Clients, "")
	case bench.Procedures:
		return r.startPostgres(ctx, work.keys, t.Clients, work.plpgsql)
	case bench.Memory:
		m := memory(slices.Repeat([]float64{absent}, work.keys))
		return func(int) (client, error) { return m, nil }, nil
	default:
		return nil, fmt.Errorf("there is no peer %q", t.System)
	}
}

func measure(ctx context.Context, t bench.Trial) (s bench.Sample, err error) {
	work, err := taskOf(ctx, t)
	if err != nil {
		return s, err
	}
	var r rig
	if r.network, err = kv.LoadNetwork(t.Network); err != nil {
		return s, err
	}
	if r.dir, err = os.MkdirTemp("", "mulligan-peers-"); err != nil {
		return s, err
	}
	defer r.close()
	dial, err := r.start(ctx, t, work)
	if err != nil {
		return s, err
	}
	clients := make([]client, t.Clients)
	var dialling errgroup.Group
	dialling.SetLimit(256)
	for i := range clients {
		// The read connects before the clock starts.
		dialling.Go(func() (err error) {
			if clients[i], err = dial(regionOf(t, i)); err == nil {
				_, err = clients[i].read(ctx, probeKeys)
			}
			return err
		})
	}
	if err := dialling.Wait(); err != nil {
		return s, err
	}
	limited, cancel := context.WithTimeout(ctx, cmp.Or(t.Limit, math.MaxInt64))
	defer cancel()
	if s, err = work.run(limited, clients); err != nil && limited.Err() != nil && ctx.Err() == nil && t.App != "bank" {
		return bench.Sample{Seconds: t.Limit.Seconds(), Unfinished: true}, nil
	} else if err != nil {
		return s, err
	}
	if err := verify(ctx, work, clients[0]); err != nil {
		return s, fmt.Errorf("the result is wrong: %w", err)
	}
	if t.System != bench.Memory {
		s.ReadMS, err = timeReads(ctx, dial)
	}
	return s, err
}

// regionOf places a client as Mulligan's are placed: all in one region, or evenly over the three.
func regionOf(t bench.Trial, client int) int {
	if t.Processes == 1 {
		return t.Region
	}
	return client * kv.Regions / t.Clients
}

var probeKeys = []int{0}

// readBatch is the most keys in one read.
const readBatch = 16384

func verify(ctx context.Context, work task, c client) error {
	var values []float64
	for len(values) < work.keys {
		keys := make([]int, min(readBatch, work.keys-len(values)))
		for i := range keys {
			keys[i] = len(values) + i
		}
		more, err := c.read(ctx, keys)
		if err != nil {
			return err
		}
		values = append(values, more...)
	}
	return work.check(values)
}

// timeReads shows what delays the proxies really add.
func timeReads(ctx context.Context, dial dialer) ([]float64, error) {
	took := make([]float64, kv.Regions)
	for region := range took {
		c, err := dial(region)
		if err != nil {
			return nil, err
		}
		if took[region], err = bench.MedianMS(func() error {
			_, err := c.read(ctx, probeKeys)
			return err
		}); err != nil {
			return nil, err
		}
	}
	return took, nil
}

// route returns the address by which a client in one region reaches a server in another.
func (r *rig) route(from, to int, server string) (string, error) {
	oneWay := r.network.Between(from, to) / 2
	if from == to || oneWay == 0 {
		return server, nil // as in a bench.Deployment, where a proxy stands only between regions
	}
	return r.listen(bench.Proxy{OneWay: oneWay}, server)
}

// listen serves p in front of server until the rig closes, and returns its address.
func (r *rig) listen(p bench.Proxy, server string) (string, error) {
	open, stop := context.WithCancel(context.Background())
	r.atEnd(stop)
	return p.Listen(open, server)
}
