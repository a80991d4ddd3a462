package main

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/kv"
)

func (c liveCluster) startAll() (servers []*exec.Cmd) {
	for _, line := range []string{"node --id 0", "node --id 1", "node --id 2", "coordinator"} {
		servers = append(servers, c.start(line))
	}
	c.awaitReady()
	return servers
}

func (c liveCluster) loseDisk(server string) {
	c.check(os.RemoveAll(filepath.Join(filepath.Dir(c.file), server)))
}

func (c liveCluster) awaitVerified(job *exec.Cmd) {
	c.Helper()
	if err := job.Wait(); err != nil || !strings.Contains(job.Stdout.(*bytes.Buffer).String(), `"verified":true`) {
		c.Fatalf("the job ended with %v: %s", err, job.Stdout)
	}
}

// A job and a kv client that know only of the first three nodes go on while two of those are replaced, one of them dead.
func TestNodesAreReplacedUnderAJob(t *testing.T) {
	long(t)
	t.Parallel()
	c := newLiveCluster(t)
	servers := c.startAll()
	store, err := kv.Dial(t.Context(), kv.DialConfig{File: c.file})
	c.check(err)
	defer store.Close()
	client, err := store.Client(kv.ClientConfig{})
	c.check(err)
	defer client.Close()
	var notes []kv.Write
	for i := range 200 {
		notes = append(notes, kv.Write{Key: fmt.Sprint("note/", i), Value: []byte("kept")})
	}
	c.check(client.Write(t.Context(), notes...))
	c.expect(0, "snapshot create before", "")
	c.expect(2, "cluster remove-node 1", "each key needs N=3")
	job := c.start("run coloring grid:30 --json --timeout 90s --mode sequential --network regional --clients 2")

	for id := 3; id <= 4; id++ {
		c.expect(0, fmt.Sprint("cluster add-node --host 127.0.0.1:", freePorts(1)), fmt.Sprint("--id ", id))
		c.expect(1, "cluster status", "unreachable")
		servers = append(servers, c.start(fmt.Sprint("node --id ", id)))
	}
	c.awaitReady()
	c.expect(0, "cluster remove-node 0", "being removed")
	kill(servers[3]) // half-way
	servers[3] = c.start("coordinator")
	c.check(servers[0].Wait())
	kill(servers[1])
	c.expect(0, "cluster remove-node 1", "being removed")
	c.expect(2, "cluster remove-node 2", "each key needs N=3")
	c.awaitReady()
	c.awaitVerified(job)

	kill(servers[2]) // the last that the client was told of
	for _, note := range notes {
		if item, err := client.Get(t.Context(), note.Key); err != nil || string(item.Value) != "kept" {
			t.Fatalf("%s is %q (%v)", note.Key, item.Value, err)
		}
	}
	c.expect(1, "snapshot verify", "every node is needed; node 2: no answer")
	servers[2] = c.start("node --id 2")
	c.awaitReady()
	c.expect(0, "snapshot verify", "agree on 1100 keys")

	kill(servers...)
	c.loseDisk("node-0")
	if out, _ := exec.Command("mulligan", "snapshot", "verify", "--at", "before", "--data", filepath.Dir(c.file)).CombinedOutput(); !strings.Contains(string(out), "agree on 200 keys") {
		t.Errorf("the stopped cluster's folder: %s", out)
	}
}

func TestCoordinatorsDiskIsLostUnderAJob(t *testing.T) {
	long(t)
	t.Parallel()
	c := newLiveCluster(t)
	servers := c.startAll()
	job := c.start("run coloring grid:20 --json --timeout 60s --mode sequential --network regional --clients 2")
	c.await("progress", func() bool { return c.command("kv get color/20").Run() == nil })
	kill(servers[3])
	c.loseDisk("coordinator-0")
	servers[3] = c.start("coordinator")
	c.awaitVerified(job)

	kill(servers...)
	c.loseDisk("coordinator-0")
	c.startAll()
	c.expect(0, "snapshot verify", "agree on 400 keys")
	c.expect(0, "run matching grid:5", "erified")
}

func TestPlainWriteReachesANodeThatMissedIt(t *testing.T) {
	long(t)
	t.Parallel()
	c := newLiveCluster(t)
	servers := c.startAll()
	kill(servers[2:]...) // with no coordinator, nobody has the node catch up
	c.expect(0, "kv put note hello", "")
	kill(servers[:2]...) // and those that have the write must remember that it is owed
	c.startAll()
	c.await("the replicas to agree", func() bool { return c.command("snapshot verify").Run() == nil })
	c.expect(0, "snapshot verify", "agree on 1 key")
}

func TestClusterThatLostEveryReplicaSaysSoAndIsRecovered(t *testing.T) {
	long(t)
	t.Parallel()
	c := newLiveCluster(t)
	servers := c.startAll()
	c.expect(0, "run coloring grid:3", "erified")
	c.expect(0, "cluster recover --force", "nothing to recover")

	kill(servers[:3]...)
	says := func(line, want string) func() bool {
		return func() bool {
			out, err := c.command(line).Output()
			return err != nil && strings.Contains(string(out), want)
		}
	}
	c.await("the holdup", says("cluster status --json", `{"who":"node 2","why":"is silent"`))
	for id := range 3 {
		c.loseDisk(fmt.Sprint("node-", id))
		c.start(fmt.Sprint("node --id ", id))
	}
	c.await("the advice", says("cluster status", "`mulligan cluster recover`"))
	c.expect(0, "cluster recover --dry-run --force", "Any commit up to")
	c.expect(2, "cluster recover", "nothing was changed")
	c.expect(0, "cluster recover --force", "pooling")
	c.awaitReady()
	c.expect(0, "run coloring grid:3", "erified")
}
