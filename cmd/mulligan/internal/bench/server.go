package bench

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/workload"
)

// A server is one process of a Deployment.
type server struct {
	process *os.Process
	// stopping is set before the benchmark stops the process, whose end then does not end the Deployment.
	stopping atomic.Bool
	// ended gets how the process ended. An error has what the process said.
	ended chan error
}

// serve starts a server with its standard error in the file logPath, which can be read meanwhile.
func (d *Deployment) serve(region int, logPath string, args ...string) (*server, error) {
	log, err := os.Create(logPath)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd := Command(d.ctx, d.mulligan, append(args, "--cluster", d.File(region))...)
	cmd.Stderr = log
	err = cmd.Start()
	if err != nil {
		return nil, err
	}
	s := &server{process: cmd.Process, ended: make(chan error, 1)}
	d.servers.Go(func() {
		err := cmd.Wait()
		if err != nil {
			said, _ := os.ReadFile(logPath)
			err = fmt.Errorf("%w: %s", err, strings.TrimSpace(string(said)))
		}
		if !s.stopping.Load() {
			d.stop(errors.Join(fmt.Errorf("a %s stopped", args[0]), err))
		}
		s.ended <- err
	})
	return s, nil
}

func (d *Deployment) startNode(id int) (err error) {
	logPath := filepath.Join(d.dir, fmt.Sprintf("node-%d.log", id))
	d.nodes[id], err = d.serve(id%d.regions, logPath, "node", "--id", strconv.Itoa(id))
	return err
}

// stopNode sends a node SIGTERM and waits for its end. It fails unless the node stops in good order.
func (d *Deployment) stopNode(id int) error {
	node := d.nodes[id]
	node.stopping.Store(true)
	err := node.process.Signal(syscall.SIGTERM)
	if err == nil {
		err = <-node.ended
	}
	if err != nil {
		return fmt.Errorf("stopping node %d: %w", id, err)
	}
	return nil
}

// resumeNode starts a stopped node, and waits until `cluster status` has every server ready, or ctx ends.
func (d *Deployment) resumeNode(ctx context.Context, id int) error {
	err := d.startNode(id)
	if err != nil {
		return err
	}
	for {
		_, unready := d.command(ctx, "cluster", "status")
		if unready == nil {
			return nil
		}
		err = workload.Wait(ctx, 10*time.Millisecond)
		if err != nil {
			return errors.Join(err, unready)
		}
	}
}

func (s *server) procFile(name string) string { return fmt.Sprintf("/proc/%d/%s", s.process.Pid, name) }

// cpu returns the processor time that the server has used, or zero where there is no /proc.
func (s *server) cpu() time.Duration {
	const tick = 10 * time.Millisecond // Linux reports in this unit, whatever its own clock
	const userField, systemField = 11, 12
	stat, _ := os.ReadFile(s.procFile("stat"))
	afterName := string(stat[strings.LastIndexByte(string(stat), ')')+1:])
	fields := strings.Fields(afterName)
	if len(fields) <= systemField {
		return 0
	}
	user, _ := strconv.Atoi(fields[userField])
	system, _ := strconv.Atoi(fields[systemField])
	return time.Duration(user+system) * tick
}

func (d *Deployment) nodesCPU() (total time.Duration) {
	for _, node := range d.nodes {
		total += node.cpu()
	}
	return total
}

// awaitQuiet waits for a spell of the given length in which the nodes together use at most a fifth of a core. After writes
// they go on for a while, compacting and offering the writes to each other. It reports false if no such spell came among the first 40.
func (d *Deployment) awaitQuiet(ctx context.Context, spell time.Duration) (bool, error) {
	for range 40 {
		before := d.nodesCPU()
		err := workload.Wait(ctx, spell)
		if err != nil {
			return false, err
		}
		if d.nodesCPU()-before <= spell/5 {
			return true, nil
		}
	}
	return false, nil
}

// memoryRises runs work, and returns for each node how many MiB its resident memory peaked above what it had before.
// It returns no figures where the peak cannot be reset, which takes Linux.
func (d *Deployment) memoryRises(work func() error) ([]float64, error) {
	const resetPeak = "5" // see proc_pid_clear_refs(5)
	var before []float64
	for _, node := range d.nodes {
		err := os.WriteFile(node.procFile("clear_refs"), []byte(resetPeak), 0o200)
		if err != nil {
			return nil, work()
		}
		before = append(before, procMiB(node.procFile("status"), "VmRSS"))
	}
	err := work()
	if err != nil {
		return nil, err
	}
	var rises []float64
	for id, node := range d.nodes {
		peak := procMiB(node.procFile("status"), "VmHWM")
		if peak == 0 || before[id] == 0 {
			return nil, fmt.Errorf("the memory of node %d could not be read", id)
		}
		rises = append(rises, max(0, peak-before[id]))
	}
	return rises, nil
}
