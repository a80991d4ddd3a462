package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"syscall"
	"testing"
	"time"
)

// Run with -v for how long each takeover took.
func TestStandbyTakesOver(t *testing.T) {
	long(t)
	t.Parallel()
	etcd, _ := startEtcd(t)
	c := newLiveCluster(t, "--coordinators", "2", "--etcd", etcd)
	for id := range 3 {
		c.start(fmt.Sprint("node --id ", id))
	}
	first := c.start("coordinator --id 0")
	awaitState := func(id int, state string) {
		began := time.Now()
		c.await(fmt.Sprint("coordinator ", id, " to be ", state), func() bool {
			var status struct{ Coordinators []struct{ State string } }
			out, _ := c.command("cluster status --json").Output()
			return json.Unmarshal(out, &status) == nil && status.Coordinators[id].State == state
		})
		t.Logf("coordinator %d was %s within %v", id, state, time.Since(began))
	}
	awaitState(0, "leader")
	second := c.start("coordinator --id 1")
	c.awaitReady()

	// The weather job would notice an update that was lost or made twice.
	job := c.start("run weather grid:8 --duration 12s --network regional --json --timeout 90s")
	c.await("a rollback", func() bool {
		out, _ := c.command("rollback list").Output()
		return bytes.Contains(out, []byte("fresh-reads"))
	})
	kill(first)
	awaitState(1, "leader")

	// The second leader freezes, is deposed, and wakes up.
	c.start("coordinator --id 0")
	awaitState(0, "standby")
	c.check(second.Process.Signal(syscall.SIGSTOP))
	awaitState(0, "leader")
	c.check(second.Process.Signal(syscall.SIGCONT))
	awaitState(1, "standby")

	c.check(job.Wait())
	c.expect(0, "rollback list", "coordinator-restarted")
	c.expect(0, "snapshot verify", "agree on 64 keys")
}
