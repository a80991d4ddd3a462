package servers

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

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/internal/store/clusterfile"
	"github.com/mulligan-kv/mulligan/internal/store/rpc"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// Up runs every server of file as a child process, with its further flags, until ctx ends.
func Up(ctx context.Context, cfg rpc.Config, file string, flags map[rpc.Peer][]string, stdout, stderr io.Writer) error {
	ctx, stop := context.WithCancel(ctx)
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	logs := log.New(stderr, "", 0) // it keeps the children's lines whole
	var unclean atomic.Int64
	for _, server := range cfg.Servers() {
		if gone(file, server) {
			continue
		}
		child, output, err := startServer(ctx, file, server, flags[server], stdout)
		if err != nil {
			return fmt.Errorf("start %v: %w", server, err)
		}
		fmt.Fprintf(stdout, "%v: pid %d, %s\n", server, child.Process.Pid, cfg.Address(server))
		running.Go(func() {
			for lines := bufio.NewScanner(output); lines.Scan(); {
				logs.Printf("%-13v | %s", server, lines.Text())
			}
			_, _ = io.Copy(io.Discard, output) // after a line too long to show
			_ = child.Wait()                   // its state tells more
			switch _, isRemoved := removed(file, server); {
			case isRemoved && child.ProcessState.Success() && ctx.Err() == nil:
				logs.Printf("%v has been removed; its directory can be deleted", server)
			case ctx.Err() == nil:
				logs.Printf("%v has ended (%v); restart it with `mulligan %s --cluster %s --id %d`", server, child.ProcessState, roleName(server), render.ShellWord(file), server.ID)
			case !child.ProcessState.Success():
				unclean.Add(1)
			}
		})
	}
	if running.Wait(); ctx.Err() == nil {
		return errors.New("every server has ended")
	} else if n := unclean.Load(); n > 0 {
		return fmt.Errorf("%s did not stop cleanly", text.Count(int(n), "server"))
	}
	return nil
}

// removed returns the data directory of a node that the file, as it is now, has for removed.
func removed(file string, server rpc.Peer) (dir string, _ bool) {
	f, err := clusterfile.Load(file)
	if err != nil || server.Role != transport.RoleNode || server.ID >= len(f.Nodes) {
		return "", false
	}
	return f.Nodes[server.ID].Data, f.Nodes[server.ID].Removed
}

// gone reports whether a removed node has nothing left to hand over.
func gone(file string, server rpc.Peer) bool {
	dir, is := removed(file, server)
	_, err := os.Stat(dir)
	return is && err != nil
}

func roleName(server rpc.Peer) string {
	if server.Role == transport.RoleNode {
		return "node"
	}
	return "coordinator"
}

// linger is short enough for Up to have killed a child before its own time to stop runs out.
const linger = 4 * time.Second

// startServer starts a child that is asked to stop when ctx ends, and killed if it lingers.
func startServer(ctx context.Context, file string, server rpc.Peer, flags []string, stdout io.Writer) (*exec.Cmd, io.Reader, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, nil, err
	}
	child := exec.CommandContext(ctx, self, append([]string{roleName(server), "--cluster", file, "--id", strconv.Itoa(server.ID)}, flags...)...)
	// In our group it would get a Ctrl-C twice, and the second kills.
	child.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	child.Cancel, child.WaitDelay = func() error { return child.Process.Signal(syscall.SIGTERM) }, linger
	child.Stdout = stdout
	output, err := child.StderrPipe()
	if err != nil {
		return nil, nil, err
	}
	return child, output, child.Start()
}
