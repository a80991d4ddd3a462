package bench

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
)

// A Deployment is a cluster of separate processes on this machine, with node i in region i of a network. Delaying proxies
// stand between the regions, and no process knows of them: each region has a cluster file of its own, in which the
// others' addresses are those of proxies.
type Deployment struct {
	mulligan string
	dir      string
	window   time.Duration
	nodes    []*server // the latest process of each
	regions  int
	answered [][]atomic.Int64 // by region and node

	ctx     context.Context // ends if a server does, other than by stopNode
	stop    context.CancelCauseFunc
	servers sync.WaitGroup
}

// Deploy starts so many nodes and a coordinator, as children that run the program mulligan.
func Deploy(ctx context.Context, mulligan string, network kv.Network, nodes int, coordinatorFlags ...string) (*Deployment, error) {
	return deployWithWindow(ctx, mulligan, network, nodes, 0, coordinatorFlags...)
}

// deployWithWindow is Deploy for servers that keep so much history. A window of zero leaves the default.
func deployWithWindow(
	ctx context.Context, mulligan string, network kv.Network, nodes int, window time.Duration, coordinatorFlags ...string,
) (_ *Deployment, err error) {
	d := &Deployment{mulligan: mulligan, regions: network.Regions(), window: window, nodes: make([]*server, nodes)}
	if d.dir, err = os.MkdirTemp("", "mulligan-bench-"); err != nil {
		return nil, err
	}
	d.ctx, d.stop = context.WithCancelCause(ctx)
	if err := d.start(network, nodes, coordinatorFlags); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func (d *Deployment) start(network kv.Network, nodes int, coordinatorFlags []string) error {
	port, err := FreePorts(nodes + 1)
	for region := 0; err == nil && region < d.regions; region++ {
		err = d.writeFile(region, network, nodes, port)
	}
	for id := 0; err == nil && id < nodes; id++ {
		err = d.startNode(id)
	}
	if err != nil {
		return err
	}
	_, err = d.serve(0, d.coordinatorLog(), append([]string{"coordinator"}, coordinatorFlags...)...)
	if err != nil {
		return err
	}
	return Await(d.ctx, func() error {
		_, err := d.command(d.ctx, "cluster", "status")
		return err
	})
}

// command runs mulligan with these arguments against the cluster, and returns its standard output.
func (d *Deployment) command(ctx context.Context, args ...string) ([]byte, error) {
	return output(Command(ctx, d.mulligan, append(args, "--cluster", d.File(0))...))
}

func (d *Deployment) coordinatorLog() string { return filepath.Join(d.dir, "coordinator.log") }

func (d *Deployment) writeFile(from int, network kv.Network, nodes, firstPort int) (err error) {
	var file strings.Builder
	file.WriteString("name = 'bench'\n")
	if d.window > 0 {
		fmt.Fprintf(&file, "window = '%v'\n", d.window)
	}
	d.answered = append(d.answered, make([]atomic.Int64, nodes+1))
	for id := range nodes + 1 {
		role, to, address := "node", id%d.regions, Loopback(firstPort+id)
		if id == nodes {
			role, to = "coordinator", 0
		}
		if delay := network.Between(from, to); from != to && delay > 0 {
			if address, err = (Proxy{OneWay: delay / 2, Answered: &d.answered[from][id]}).Listen(d.ctx, address); err != nil {
				return err
			}
		}
		fmt.Fprintf(&file, "[[%s]]\naddress = '%s'\nregion = 'region-%d'\ndata = 'server-%d'\n", role, address, to, id)
	}
	return os.WriteFile(d.File(from), []byte(file.String()), 0o644)
}

// File returns the cluster's file as a process in region must have it.
func (d *Deployment) File(region int) string {
	return filepath.Join(d.dir, fmt.Sprintf("from-%d.toml", region))
}

// Answered counts the bytes that a node has sent to another region's processes.
func (d *Deployment) Answered(node, region int) int64 { return d.answered[region][node].Load() }

// Close stops the servers and removes their data. It returns why one had stopped, if any had.
func (d *Deployment) Close() error {
	err := context.Cause(d.ctx)
	d.stop(nil)
	d.servers.Wait()
	return errors.Join(err, os.RemoveAll(d.dir))
}

// measureProcesses runs t as a user would, on a new cluster with a process for each server.
// `mulligan run` verifies the result, and fails if it is wrong.
func measureProcesses(ctx context.Context, mulligan string, t Trial) (sum Sample, err error) {
	network, err := kv.LoadNetwork(t.Network)
	if err != nil {
		return Sample{}, err
	}
	processes := max(t.Processes, 1)
	args, err := t.arguments(ctx, processes)
	if err != nil {
		return Sample{}, err
	}
	before := childrenCPU()
	d, err := Deploy(ctx, mulligan, network, t.Nodes)
	if err != nil {
		return Sample{}, err
	}
	defer func() {
		err = errors.Join(err, d.Close())
		sum.CPUSeconds = (childrenCPU() - before).Seconds()
	}()

	samples := make([]Sample, processes)
	jobs, fail := context.WithCancelCause(d.ctx)
	defer fail(nil)
	var running sync.WaitGroup
	for i := range processes {
		seed := t.Seed
		if t.App == appBank { // or all would draw the same customers
			seed += uint64(i)
		}
		own := []string{"--cluster", d.File((t.Region + i) % d.regions), "--clients", strconv.Itoa((t.Clients + i) / processes), "--seed", fmt.Sprint(seed)}
		running.Go(func() {
			var err error
			if samples[i], err = sampleFrom(Command(jobs, mulligan, slices.Concat(args, own)...)); err != nil {
				fail(err)
			}
		})
	}
	running.Wait()
	if err := context.Cause(jobs); err != nil && strings.Contains(err.Error(), "--timeout") {
		return Sample{Seconds: t.Limit.Seconds(), Unfinished: true}, nil
	}
	for _, s := range samples { // they begin together
		sum.Tasks, sum.Attempts, sum.Violations, sum.Seconds = sum.Tasks+s.Tasks, sum.Attempts+s.Attempts, sum.Violations+s.Violations, max(sum.Seconds, s.Seconds)
		sum.Latency.P50, sum.Latency.P99 = max(sum.Latency.P50, s.Latency.P50), max(sum.Latency.P99, s.Latency.P99)
	}
	return sum, context.Cause(jobs)
}

// arguments returns those of `mulligan run` that all its processes share.
func (t Trial) arguments(ctx context.Context, processes int) ([]string, error) {
	if t.App == appBank {
		return []string{"run", appBank, "--json", "--accounts", strconv.Itoa(Accounts), "--duration", t.Duration.String(), "--skew", fmt.Sprint(t.Skew)}, nil
	}
	args := []string{"run", t.App, t.Graph, "--json", "--mode", string(t.Mode), "--processes", strconv.Itoa(processes), "-r", strconv.Itoa(max(t.R, 1)), "-w", strconv.Itoa(max(t.W, 1))}
	if t.Limit > 0 {
		const starting = 2 * time.Second // which a run's time leaves out
		args = append(args, "--timeout", (t.Limit + starting).String())
	}
	if t.App != appSSSP {
		return args, nil
	}
	g, err := t.LoadGraph(ctx)
	if err != nil || g.Vertices() == 0 {
		return args, err
	}
	return append(args, "--source="+g.Name(0)), nil
}

// childrenCPU counts the children that have ended.
func childrenCPU() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_CHILDREN, &usage) // it fails only for a bad argument
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
