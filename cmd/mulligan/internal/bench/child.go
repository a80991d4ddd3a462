package bench

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
)

// The peers' drivers are a module of their own, so that no program which imports Mulligan inherits them.
const mainModule, peersDir = "github.com/mulligan-kv/mulligan", "cmd/mulligan/internal/bench/peers"

// Command is [exec.CommandContext] with time for the child to stop its own servers and
// remove its files.
func Command(ctx context.Context, name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = 15 * time.Second
	return cmd
}

// output runs cmd. If it fails, the error has what it said.
func output(cmd *exec.Cmd) ([]byte, error) {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%w: %s", err, bytes.TrimSpace(stderr.Bytes()))
	}
	return out, nil
}

func sampleFrom(cmd *exec.Cmd) (s Sample, err error) {
	out, err := output(cmd)
	if err == nil {
		err = json.Unmarshal(out, &s)
	}
	return s, err
}

// launch takes one run of t, outside this process.
func (c Config) launch(ctx context.Context, t Trial) (Sample, error) {
	switch {
	case slices.Contains(overloadApps, t.App):
		return c.measureWatched(ctx, t)
	case t.App == appReadMix:
		return c.measureReads(ctx, t)
	case t.App == appLiveLag, t.App == appLiveMemory:
		return c.measureLive(ctx, t)
	case t.isLarge() && t.System == Processes:
		return c.measureLarge(ctx, t)
	case t.System == Processes:
		return measureProcesses(ctx, c.Mulligan, t)
	}
	return c.inChild(ctx, t)
}

// inChild has a process of its own measure t, and stops it at t.Limit. The peers heed that limit by themselves.
func (c Config) inChild(ctx context.Context, t Trial) (Sample, error) {
	if t.Limit > 0 && !t.System.isPeer() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, t.Limit, errTooLong)
		defer cancel()
	}
	request, err := json.Marshal(t)
	if err != nil {
		return Sample{}, err
	}
	cmd := Command(ctx, c.Mulligan, "bench", "--measure")
	if t.System.isPeer() {
		cmd = Command(ctx, c.Peers)
	}
	cmd.Stdin = bytes.NewReader(request)
	began := time.Now()
	s, err := sampleFrom(cmd)
	cause := context.Cause(ctx)
	if err != nil && (errors.Is(cause, errTooLong) || errors.Is(cause, errTooLarge)) {
		return Sample{Seconds: time.Since(began).Seconds(), Unfinished: true, Stopped: cause.Error()}, nil
	}
	return s, err
}

// findPeers returns the program that measures the peers, built in dir if none was named.
func (c Config) findPeers(ctx context.Context, dir string) (string, error) {
	if c.Peers != "" {
		path, err := filepath.Abs(c.Peers)
		if err == nil {
			_, err = exec.LookPath(path)
		}
		if err != nil {
			return "", fmt.Errorf("%w: --peers: %w", kv.ErrConfig, err)
		}
		return path, nil
	}
	fmt.Fprintln(c.Progress, "building the drivers for the peers")
	path := filepath.Join(dir, "peers")
	checkout, err := output(Command(ctx, "go", "list", "-m", "-f", "{{.Dir}}", mainModule))
	if err == nil {
		source := filepath.Join(string(bytes.TrimSpace(checkout)), peersDir)
		_, err = output(Command(ctx, "go", "build", "-C", source, "-o", path))
	}
	if err != nil {
		return "", fmt.Errorf("%w: the drivers for the peers cannot be built here (%w); "+
			"run `go build` in a checkout's %s, and name the result with --peers", kv.ErrConfig, err, peersDir)
	}
	return path, nil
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
