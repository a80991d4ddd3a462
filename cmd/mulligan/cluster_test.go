package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// A liveCluster is three nodes and a coordinator, as processes on loopback.
type liveCluster struct {
	*testing.T
	file string
	port int
}

func newLiveCluster(t *testing.T, flags ...string) liveCluster {
	dir := t.TempDir()
	c := liveCluster{t, filepath.Join(dir, "cluster.toml"), freePorts(5)}
	c.check(exec.Command("mulligan", append([]string{"cluster", "init", dir, "--nodes", "3", "--base-port", fmt.Sprint(c.port)}, flags...)...).Run())
	return c
}

func (c liveCluster) check(err error) {
	if c.Helper(); err != nil {
		c.Fatal(err)
	}
}

func (c liveCluster) command(line string) *exec.Cmd {
	return exec.CommandContext(c.Context(), "mulligan", append(strings.Fields(line), "--cluster", c.file)...)
}

func (c liveCluster) start(line string) *exec.Cmd {
	cmd := c.command(line)
	cmd.Stdout, cmd.Stderr = new(bytes.Buffer), c.Output()
	c.check(cmd.Start())
	c.Cleanup(func() { kill(cmd) })
	return cmd
}

func kill(cmds ...*exec.Cmd) {
	for _, cmd := range cmds {
		_ = cmd.Process.Kill() // it may have ended
	}
	for _, cmd := range cmds {
		_ = cmd.Wait()
	}
}

// expect runs a command, and checks its exit status and that it prints want.
func (c liveCluster) expect(status int, line, want string) {
	c.Helper()
	cmd := c.command(line)
	if out, _ := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != status || !strings.Contains(string(out), want) {
		c.Fatalf("%s: %v, want %d and %q in:\n%s", line, cmd.ProcessState, status, want, out)
	}
}

func (c liveCluster) await(what string, done func() bool) {
	c.Helper()
	for began := time.Now(); !done(); time.Sleep(30 * time.Millisecond) {
		if time.Since(began) > 30*time.Second {
			c.Fatal("gave up waiting for ", what)
		}
	}
}

func (c liveCluster) awaitReady() {
	c.Helper()
	c.await("the cluster", func() bool { return c.command("cluster status").Run() == nil })
}

func TestProcessesSurviveKill(t *testing.T) {
	long(t)
	t.Parallel()
	c := newLiveCluster(t)
	lines := []string{"node --id 0", "node --id 1", "node --id 2", "coordinator"}
	servers := make([]*exec.Cmd, len(lines))
	restart := func(which ...int) {
		for _, i := range which {
			servers[i] = c.start(lines[i])
		}
		c.awaitReady()
	}
	restart(0, 1, 2, 3)
	store, err := kv.Dial(t.Context(), kv.DialConfig{Address: fmt.Sprint("127.0.0.1:", c.port+1)})
	c.check(err)
	defer store.Close()
	client, err := store.Client(kv.ClientConfig{})
	c.check(err)
	defer client.Close()
	awaitColours := func(want int) {
		c.await("progress", func() bool {
			n := 0
			for _, err := range client.Scan(t.Context(), "color/") {
				if err == nil { // a node may be catching up
					n++
				}
			}
			return n >= want
		})
	}

	// The delay makes the job last. Under locks, every task waits for it.
	const vertices, run = 1600, "run coloring grid:40 --json --timeout 60s"
	const slowly = run + " --resume --mode sequential --network regional --clients 2"
	job := c.start(slowly)
	awaitColours(100)
	kill(servers[1])
	restart(1)
	awaitColours(300)
	kill(servers[3])
	restart(3)
	awaitColours(500)
	kill(job)
	job = c.start(slowly)
	awaitColours(700)
	kill(append(servers, job)...)
	restart(0, 1, 2, 3)
	job = c.start(run + " --resume")
	c.check(job.Wait())
	var summary struct {
		Verified bool
		Tasks    int
		Earlier  int `json:"tasks_earlier"`
	}
	c.check(json.Unmarshal(job.Stdout.(*bytes.Buffer).Bytes(), &summary))
	if !summary.Verified || summary.Earlier == 0 || summary.Tasks+summary.Earlier != vertices {
		t.Fatalf("%+v", summary)
	}
	archive := store.Archive()
	defer archive.Close()
	for v := 0; v < vertices; v += 16 { // each history reads the nodes' logs
		history, err := archive.History(t.Context(), fmt.Sprint("color/", v))
		c.check(err)
		committed := 0
		for _, r := range history {
			if r.Fate != snapshot.Undone {
				committed++
			}
		}
		if committed != 1 {
			t.Fatalf("vertex %d has %d committed versions: %+v", v, committed, history)
		}
	}
	c.expect(0, "rollback list", "coordinator-restarted")
	c.expect(0, "rollback show 1", "")
	c.expect(2, run, "--resume")

	kill(servers[2])
	c.expect(0, "kv put note hello", "warning")
	c.expect(1, "cluster status", "node 2 is unreachable")
	c.check(os.RemoveAll(filepath.Join(filepath.Dir(c.file), "node-2")))
	restart(2)
	c.expect(0, "snapshot verify", "agree on 1601 keys")

	c.expect(0, "snapshot create before", "")
	c.expect(0, "kv put note changed", "")
	c.expect(0, "snapshot restore --at before --force", "")
	c.expect(0, "kv get note", "hello")
}

func TestClusterUpWithTLS(t *testing.T) {
	t.Parallel()
	c := newLiveCluster(t)
	settings, err := os.ReadFile(c.file)
	c.check(err)
	c.check(os.WriteFile(c.file, bytes.Replace(settings, []byte("tls = false"), []byte("tls = true"), 1), 0o644))
	c.expect(2, "run coloring grid:4 --nodes 5", "--nodes does not go with --cluster")
	c.expect(2, "kv get k --data d", "either --data or --cluster")
	c.expect(2, "node --id 3", "has no node 3")
	c.expect(1, "kv get k", fmt.Sprintf("127.0.0.1:%d: connection refused", c.port))

	up := c.command("cluster up")
	up.Stderr, up.Cancel = t.Output(), func() error { return up.Process.Signal(syscall.SIGTERM) }
	out, err := up.StdoutPipe()
	c.check(err)
	c.check(up.Start())
	t.Cleanup(func() { _ = up.Wait() })
	var pid int
	_, err = fmt.Fscanf(bufio.NewReader(out), "node 0: pid %d", &pid)
	c.check(err)
	c.awaitReady()
	if _, err := kv.Dial(t.Context(), kv.DialConfig{Address: fmt.Sprint("127.0.0.1:", c.port)}); err == nil || !strings.Contains(err.Error(), "TLSDir") {
		t.Errorf("without certificates: %v", err)
	}
	c.expect(0, "run conjunctive --duration 300ms --beta 0.5 --json", `"verified":`)
	c.check(syscall.Kill(pid, syscall.SIGKILL))
	c.expect(0, "run coloring grid:8 --timeout 30s", "")
	c.expect(1, "cluster status --json", `"state":"leader"`)
	c.check(up.Cancel())
	c.check(up.Wait())
}
