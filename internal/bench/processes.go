package bench

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"time"
)

// measureProcesses runs t as a user would, on a new cluster with a process for each server.
// `mulligan run` verifies the result, and fails if it is wrong.
func measureProcesses(ctx context.Context, mulligan string, t Trial) (Sample, error) {
	dir, err := os.MkdirTemp("", "mulligan-bench-")
	if err != nil {
		return Sample{}, err
	}
	defer os.RemoveAll(dir)
	port, err := FreePorts(t.Nodes + 1)
	if err != nil {
		return Sample{}, err
	}
	if _, err := output(Command(ctx, mulligan, "cluster", "init", dir, "--nodes", strconv.Itoa(t.Nodes), "--base-port", strconv.Itoa(port))); err != nil {
		return Sample{}, err
	}
	cluster := "--cluster=" + filepath.Join(dir, "cluster.toml")

	var servers sync.WaitGroup
	defer servers.Wait()
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	serve := func(args ...string) {
		servers.Go(func() {
			_, err := output(Command(ctx, mulligan, args...))
			stop(errors.Join(fmt.Errorf("a %s stopped", args[0]), err))
		})
	}
	for id := range t.Nodes {
		serve("node", cluster, "--id", strconv.Itoa(id))
	}
	serve("coordinator", cluster)
	if err := Await(ctx, func() error {
		_, err := output(Command(ctx, mulligan, "cluster", "status", cluster))
		return err
	}); err != nil {
		return Sample{}, err
	}
	s, err := sampleFrom(Command(ctx, mulligan, "run", t.App, t.Graph, cluster, "--json",
		"--mode", string(t.Mode), "--network", t.Network, "--clients", strconv.Itoa(t.Clients), "--seed", fmt.Sprint(t.Seed)))
	return s, errors.Join(err, context.Cause(ctx))
}

// Await asks until a server is ready, for a minute at most.
func Await(ctx context.Context, ready func() error) error {
	for deadline := time.Now().Add(time.Minute); ; {
		err := ready()
		if err == nil || time.Now().After(deadline) {
			return err
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(50 * time.Millisecond):
		}
	}
}

// Loopback returns the address of a port on this machine.
func Loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }

// FreePorts returns the first of n consecutive loopback ports that were free just now.
func FreePorts(n int) (first int, err error) {
	for range 100 {
		if first, err = tryPorts(n); err == nil {
			break
		}
	}
	return first, err
}

func tryPorts(n int) (first int, err error) {
	for i := range n { // the first is port 0, for the system to choose
		l, err := net.Listen("tcp", Loopback(first+i))
		if err != nil {
			return 0, err
		}
		defer l.Close()
		first = l.Addr().(*net.TCPAddr).Port - i
	}
	return first, nil
}
