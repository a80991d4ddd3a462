package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/internal/rpc"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

func newClusterUpCommand() *cobra.Command {
	var file string
	return requireCluster(&cobra.Command{
		Use:     "up",
		Short:   "Run every server here as a child process, until Ctrl-C",
		Example: "  mulligan cluster up --cluster demo/cluster.toml",
		RunE:    func(cmd *cobra.Command, _ []string) error { return clusterUp(cmd, file) },
	}, &file)
}

func clusterUp(cmd *cobra.Command, file string) error {
	cfg, err := loadCluster(file)
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(cmd.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	logs := log.New(cmd.ErrOrStderr(), "", 0) // it keeps the children's lines whole
	var unclean atomic.Int64
	for _, server := range cfg.Servers() {
		child, output, err := startServer(ctx, file, server)
		if err != nil {
			return fmt.Errorf("start %v: %w", server, err)
		}
		fmt.Fprintf(cmd.OutOrStdout(), "%v: pid %d, %s\n", server, child.Process.Pid, cfg.Address(server))
		running.Go(func() {
			for lines := bufio.NewScanner(output); lines.Scan(); {
				logs.Printf("%-13v | %s", server, lines.Text())
			}
			_, _ = io.Copy(io.Discard, output) // after a line too long to show
			_ = child.Wait()                   // its state tells more
			if ctx.Err() == nil {
				logs.Printf("%v has ended (%v); restart it with `mulligan %s --cluster %s --id %d`", server, child.ProcessState, roleName(server), shellWord(file), server.ID)
			} else if !child.ProcessState.Success() {
				unclean.Add(1)
			}
		})
	}
	if running.Wait(); ctx.Err() == nil {
		return errors.New("every server has ended")
	} else if n := unclean.Load(); n > 0 {
		return fmt.Errorf("%s did not stop cleanly", count(int(n), "server"))
	}
	return nil
}

func roleName(server rpc.Peer) string {
	if server.Role == transport.RoleNode {
		return "node"
	}
	return "coordinator"
}

// startServer starts a child that is asked to stop when ctx ends, and killed if it lingers.
func startServer(ctx context.Context, file string, server rpc.Peer) (*exec.Cmd, io.Reader, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, nil, err
	}
	child := exec.CommandContext(ctx, self, roleName(server), "--cluster", file, "--id", strconv.Itoa(server.ID))
	// In our group it would get a Ctrl-C twice, and the second kills.
	child.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	child.Cancel, child.WaitDelay = func() error { return child.Process.Signal(syscall.SIGTERM) }, 10*time.Second
	output, err := child.StderrPipe()
	if err != nil {
		return nil, nil, err
	}
	return child, output, child.Start()
}
