package main

import (
	"bufio"
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/mulligan-kv/mulligan/kv"
)

// launch is start for a process whose log is wanted once it has ended.
func (c liveCluster) launch(cmd *exec.Cmd) *exec.Cmd {
	cmd.Stderr = new(bytes.Buffer)
	c.check(cmd.Start())
	c.Cleanup(func() { kill(cmd) })
	return cmd
}

// expectEnd waits for a process from launch, and checks its exit status and that it has logged want.
func (c liveCluster) expectEnd(cmd *exec.Cmd, status int, want string) {
	c.Helper()
	if _ = cmd.Wait(); cmd.ProcessState.ExitCode() != status || !strings.Contains(fmt.Sprint(cmd.Stderr), want) {
		c.Fatalf("%v: %v, want %d and %q in:\n%s", cmd.Args, cmd.ProcessState, status, want, cmd.Stderr)
	}
}

// cramped returns a command that cannot make a file larger than so many KiB.
func (c liveCluster) cramped(kib int, line string) *exec.Cmd {
	return exec.CommandContext(c.Context(), "sh", append([]string{"-c", fmt.Sprint("ulimit -f ", 2*kib, ` && exec "$@"`), "sh"}, c.command(line).Args...)...)
}

func TestNodeWithoutRoomStopsAndLosesNothing(t *testing.T) {
	long(t)
	t.Parallel()
	// The log's segments have 1 MiB, and Pebble's tables 2.
	for file, kib := range map[string]int{"/log/": 300, ".sst": 1500} {
		t.Run(strings.Trim(file, "/."), func(t *testing.T) {
			t.Parallel()
			c := newLiveCluster(t, "--nodes", "1")
			node := c.launch(c.cramped(kib, "node --id 0"))
			c.start("coordinator")
			c.awaitReady()
			store, err := kv.Dial(t.Context(), kv.DialConfig{File: c.file})
			c.check(err)
			defer store.Close()
			client, err := store.Client(kv.ClientConfig{})
			c.check(err)
			defer client.Close()

			writing, stop := context.WithCancel(t.Context())
			acknowledged := make(chan int)
			go func() {
				n, value := 0, make([]byte, 100<<10)
				for ; n < 1000; n++ {
					if rand.Read(value); client.Put(writing, fmt.Sprint(n), value) != nil {
						break
					}
				}
				acknowledged <- n
			}()
			c.expectEnd(node, 1, "file too large; nothing acknowledged is lost: make room for")
			stop()
			n := <-acknowledged
			if n == 0 || !strings.Contains(fmt.Sprint(node.Stderr), file) {
				t.Fatalf("after %d writes:\n%s", n, node.Stderr)
			}

			c.start("node --id 0")
			c.awaitReady()
			for key := range n {
				if item, err := client.Get(t.Context(), fmt.Sprint(key)); err != nil || len(item.Value) != 100<<10 {
					t.Fatalf("key %d of %d has %d bytes, %v", key, n, len(item.Value), err)
				}
			}
		})
	}
}

func TestCoordinatorWithoutRoomStopsAndLosesNothing(t *testing.T) {
	long(t)
	t.Parallel()
	c := newLiveCluster(t, "--nodes", "1")
	c.start("node --id 0")
	coordinator := c.launch(c.cramped(4, "coordinator"))
	c.awaitReady()
	job := c.launch(c.command("run weather grid:4 --duration 1s --timeout 30s"))
	c.expectEnd(coordinator, 1, "file too large; nothing acknowledged is lost: make room for")
	c.start("coordinator")
	c.expectEnd(job, 0, "") // it would notice an update that was lost or made twice
}

func TestEveryProcessStopsWhateverIsStuck(t *testing.T) {
	long(t)
	t.Parallel()
	c, unreadable := newLiveCluster(t, "--nodes", "2"), newLiveCluster(t)
	c.check(errors.Join(os.Remove(unreadable.file), syscall.Mkfifo(unreadable.file, 0o600)))
	stuck := c.launch(unreadable.command("node --id 0"))
	silent, err := os.OpenFile(unreadable.file, os.O_WRONLY, 0) // which returns once the node is reading
	c.check(err)
	defer silent.Close()

	deaf, err := net.Listen("tcp", "127.0.0.1:0")
	c.check(err)
	defer deaf.Close()
	exporting := func(line string) *exec.Cmd {
		cmd := c.command(line)
		cmd.Env = append(os.Environ(), "OTEL_EXPORTER_OTLP_ENDPOINT=http://"+deaf.Addr().String())
		return c.launch(cmd)
	}
	frozen, node, coordinator := c.start("node --id 0"), exporting("node --id 1"), exporting("coordinator")
	c.awaitReady()
	job := exporting("run coloring grid:60 --mode sequential --network regional --clients 2")
	c.await("a task", func() bool { return c.command("kv get color/0").Run() == nil })
	c.check(frozen.Process.Signal(syscall.SIGSTOP))
	for _, cmd := range []*exec.Cmd{stuck, job, node, coordinator} {
		c.check(cmd.Process.Signal(syscall.SIGTERM))
	}
	c.expectEnd(node, 0, "stopped")
	c.expectEnd(coordinator, 0, "stopped")
	c.expectEnd(job, 1, "committed")
	c.expectEnd(stuck, 1, "could not stop in good order")
}

func TestClusterUpWithTelemetryUntilHangUp(t *testing.T) {
	long(t)
	t.Parallel()
	c := newLiveCluster(t)
	dir, port := filepath.Dir(c.file), freePorts(4)
	data := func(status int, line, want string) {
		t.Helper()
		cmd := exec.Command("mulligan", append(strings.Fields(line), "--data", dir)...)
		if out, _ := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != status || !strings.Contains(string(out), want) {
			t.Fatalf("%s: %v, want %d and %q in:\n%s", line, cmd.ProcessState, status, want, out)
		}
	}
	data(2, "kv get k", "coordinator 0 has no data in")
	c.expect(2, "cluster up --metrics :http", "the port must be a number")

	// Under nohup a child would inherit an ignored SIGHUP. One that is handled here has its default there.
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	defer signal.Stop(hangUps)

	trace := filepath.Join(dir, "spans.jsonl")
	up := c.command(fmt.Sprintf("cluster up --metrics :%d --trace %s", port, trace))
	up.Stderr, up.Cancel = t.Output(), func() error { return up.Process.Signal(syscall.SIGTERM) }
	out, err := up.StdoutPipe()
	c.check(errors.Join(err, up.Start()))
	t.Cleanup(func() { _ = up.Wait() })
	var pid int
	_, err = fmt.Fscanf(bufio.NewReader(out), "node 0: pid %d", &pid)
	c.check(err)
	c.awaitReady()
	c.expect(0, "cluster certs renew", "no server needs a restart")
	c.await("a rollback", func() bool {
		out, err := c.command("run weather grid:2 --duration 200ms --network regional --resume --json").Output()
		c.check(err)
		return !bytes.Contains(out, []byte(`"rollbacks":0,`))
	})
	c.expect(0, "kv put k before", "")
	c.await("a span, while the coordinator runs", func() bool {
		spans, _ := os.ReadFile(trace)
		return bytes.Contains(spans, []byte(`"mulligan.rollback"`))
	})
	for i, wants := range [][]string{{`/coordinator-0"`, "mulligan_horizon_lag", "mulligan_disk_free"}, {`/node-0"`, "mulligan_node_log_entries"}, {`/node-1"`}, {`/node-2"`}} {
		response, err := http.Get(fmt.Sprintf("http://127.0.0.1:%d/metrics", port+i))
		c.check(err)
		page, err := io.ReadAll(response.Body)
		c.check(errors.Join(err, response.Body.Close()))
		for _, want := range wants {
			if !bytes.Contains(page, []byte(want)) {
				t.Errorf("the metrics of server %d lack %s", i, want)
			}
		}
	}
	data(2, "kv get k", "is in use")

	c.check(errors.Join(up.Process.Signal(syscall.SIGHUP), up.Wait()))
	if err := syscall.Kill(pid, 0); !errors.Is(err, syscall.ESRCH) {
		t.Errorf("node 0 is still there: %v", err)
	}

	data(0, "kv get k", "before")
	data(0, "rollback list", "fresh-reads")
	data(0, "snapshot verify", "agree")
	data(0, "kv put k after", "")
	data(2, "run coloring grid:2 --window 1h", "sets the nodes, N and the window")
	for _, line := range []string{"node --id 0", "node --id 1", "node --id 2", "coordinator"} {
		c.start(line)
	}
	c.awaitReady()
	c.expect(0, "kv get k", "after")
}
