// Peers takes one run of graph colouring on etcd or Redis, for `mulligan bench`. It reads a
// trial as JSON and prints a sample. It is a program of its own to keep the etcd server and
// the Redis driver out of the mulligan binary.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/mulligan-kv/mulligan/apps/coloring"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/bench"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := bench.Serve(ctx, os.Stdin, os.Stdout, measure)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "peers:", err)
		os.Exit(1)
	}
}

// A client has a connection of its own to a store. An absent value is "".
type client interface {
	// update sets key to f of the values of reads, atomically. It calls f once for each attempt.
	update(ctx context.Context, key string, reads []string, f func(values []string) string) error
	read(ctx context.Context, keys []string) ([]string, error)
}

// A dialer returns a new client in a region.
type dialer func(region int) (client, error)

// A rig is what a run sets up, and takes down in reverse order.
type rig struct {
	dir     string
	network kv.Network
	undo    []func()
}

func (r *rig) atEnd(f func()) { r.undo = append(r.undo, f) }

func (r *rig) close() {
	for _, f := range slices.Backward(r.undo) {
		f()
	}
	os.RemoveAll(r.dir)
}

func measure(ctx context.Context, t bench.Trial) (s bench.Sample, err error) {
	g, err := t.LoadGraph(ctx)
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
	var dial dialer
	switch t.System {
	case bench.Etcd:
		dial, err = r.startEtcd(ctx, g.Stats().MaxDegree)
	case bench.Redis:
		dial, err = r.startRedis(ctx)
	default:
		err = fmt.Errorf("there is no peer %q", t.System)
	}
	if err != nil {
		return s, err
	}
	clients := make([]client, t.Clients)
	for i := range clients {
		// The regions are those of Mulligan's clients. The read connects before the clock starts.
		if clients[i], err = dial(i * kv.Regions / t.Clients); err == nil {
			_, err = clients[i].read(ctx, probeKeys)
		}
		if err != nil {
			return s, err
		}
	}
	job := coloring.Job(g)
	if s, err = run(ctx, job, clients); err != nil {
		return s, err
	}
	colors, err := readColors(ctx, job, clients[0])
	if err != nil {
		return s, err
	}
	if err := colors.Check(g); err != nil {
		return s, fmt.Errorf("the result is wrong: %w", err)
	}
	s.ReadMS, err = timeReads(ctx, dial)
	return s, err
}

var probeKeys = []string{"probe"}

// run takes the keys and the placement from Mulligan's own job, so that both do the same work.
func run(ctx context.Context, job runtime.Job, clients []client) (bench.Sample, error) {
	shares := make([][]int, len(clients))
	for task := range job.Tasks {
		i := job.Place(task, len(clients))
		shares[i] = append(shares[i], task)
	}
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var attempts atomic.Int64
	attempt := func(neighbors []string) string {
		attempts.Add(1)
		return smallestFree(neighbors)
	}
	var working sync.WaitGroup
	began := time.Now()
	for i, c := range clients {
		working.Go(func() {
			for _, task := range shares[i] {
				keys := job.Keys(task)
				if err := c.update(ctx, keys.Writes[0], keys.Reads, attempt); err != nil {
					fail(err)
					return
				}
			}
		})
	}
	working.Wait()
	return bench.Sample{Tasks: job.Tasks, Attempts: int(attempts.Load()), Seconds: time.Since(began).Seconds()}, context.Cause(ctx)
}

func parseColor(value string) int {
	if value == "" {
		return coloring.None
	}
	color, err := strconv.Atoi(value)
	if err != nil || color < 0 {
		return coloring.None
	}
	return color
}

func smallestFree(neighbors []string) string {
	taken := make([]bool, len(neighbors)+1)
	for _, value := range neighbors {
		if color := parseColor(value); color != coloring.None && color < len(taken) {
			taken[color] = true
		}
	}
	return strconv.Itoa(slices.Index(taken, false))
}

// readBatch is the most keys in one read, and etcd's default limit on a transaction.
const readBatch = 128

func readColors(ctx context.Context, job runtime.Job, c client) (colors coloring.Colors, err error) {
	keys := make([]string, job.Tasks)
	for task := range keys {
		keys[task] = job.Keys(task).Writes[0]
	}
	for batch := range slices.Chunk(keys, readBatch) {
		values, err := c.read(ctx, batch)
		if err != nil {
			return nil, err
		}
		for _, value := range values {
			colors = append(colors, parseColor(value))
		}
	}
	return colors, nil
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
	if oneWay == 0 {
		return server, nil // a proxy would only cost the peer processor time
	}
	return r.listen(bench.Proxy{OneWay: oneWay}, server)
}

// listen serves p in front of server until the rig closes, and returns its address.
func (r *rig) listen(p bench.Proxy, server string) (string, error) {
	open, stop := context.WithCancel(context.Background())
	r.atEnd(stop)
	return p.Listen(open, server)
}
