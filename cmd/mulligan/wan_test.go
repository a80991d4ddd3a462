package main

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/bench"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/servers"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// The proxies count what the far nodes send, so nothing here takes a process's word for where it read.
func TestClientsReadNoFarReplica(t *testing.T) {
	t.Parallel()
	c := liveCluster{T: t}
	d, err := bench.Deploy(t.Context(), "mulligan", kv.Global(), 3)
	c.check(err)
	defer func() { c.check(d.Close()) }()

	const size = 256 << 10
	for region := range kv.Regions {
		cluster, err := runtime.Dial(t.Context(), kv.DialConfig{File: d.File(region)}, runtime.Telemetry{})
		c.check(err)
		client, err := cluster.Store().Client(kv.ClientConfig{R: 1, W: 3})
		c.check(err)
		c.check(client.Write(t.Context(), kv.Write{Key: fmt.Sprint("big/", region), Value: make([]byte, size)}))
		_, err = client.Get(t.Context(), fmt.Sprint("big/", region))
		c.check(err)
		var regions []int
		_, err = cluster.Run(t.Context(), runtime.Job{
			Tasks: 24, Arrange: func(p *runtime.Placement) { regions = p.Regions },
			Run: func(tx *runtime.Tx, _ int) error {
				_, err := tx.Get(fmt.Sprint("big/", region))
				return err
			},
		})
		c.check(err)
		c.check(client.Close())
		c.check(cluster.Close())
		for node := range 3 {
			if sent := d.Answered(node, region); sent >= size || regions[0] != region || regions[len(regions)-1] != region {
				t.Errorf("node %d sent %d bytes to region %d, whose clients think that they are in %v", node, sent, region, regions)
			}
		}
	}

	c.file = d.File(1)
	var status servers.Status
	out, err := c.command("cluster status --json").Output()
	c.check(err)
	c.check(json.Unmarshal(out, &status))
	if far := status.Nodes[1].RoundTrips[2]; status.Nodes[1].Region != "region-1" || far == nil || *far < 163 {
		t.Errorf("the status is %s", out)
	}
	c.expect(2, "run coloring grid:3 --region mars", `no region "mars"; it has region-0, region-1, region-2`)
}

// The file gains regions that would place keys otherwise, a node is then refilled, and it is reached at another
// address than it listens on.
func TestOldClusterKeepsItsPlacement(t *testing.T) {
	long(t)
	t.Parallel()
	dir, port := t.TempDir(), freePorts(6)
	c := liveCluster{t, dir + "/cluster.toml", port}
	front, err := bench.Proxy{OneWay: time.Microsecond}.Listen(t.Context(), bench.Loopback(port))
	c.check(err)
	start := func(regions []string, servers ...int) (started []*exec.Cmd) {
		file := "name = 'old'\nreplicas = 3\n"
		for id, region := range regions {
			file += fmt.Sprintf("[[node]]\ndata = 'node-%d'\n%s\n", id, region)
			if !strings.Contains(region, "address") {
				file += fmt.Sprintf("address = '%s'\n", bench.Loopback(port+id))
			}
		}
		c.check(os.WriteFile(c.file, fmt.Appendf(nil, "%s[[coordinator]]\ndata = 'c'\naddress = '%s'\n", file, bench.Loopback(port+5)), 0o644))
		for _, id := range servers {
			line := fmt.Sprint("node --id ", id)
			if id == len(regions) {
				line = "coordinator"
			}
			started = append(started, c.start(line))
		}
		return started
	}
	old := start(make([]string, 5), 0, 1, 2, 3, 4, 5)
	c.awaitReady()
	c.expect(0, "run coloring grid:12", "verified")
	kill(old...)

	c.check(os.RemoveAll(dir + "/node-0"))
	regions := []string{fmt.Sprintf("region = 'a'\naddress = '%s'\nlisten = '%s'", front, bench.Loopback(port)), "region = 'a'", "region = 'a'", "region = 'b'", "region = 'c'"}
	start(regions, 1, 2, 3, 4, 5)
	c.await("the others", func() bool {
		out, _ := c.command("cluster status").Output()
		return strings.Contains(string(out), "leader")
	})
	start(regions, 0)
	c.awaitReady()
	c.expect(0, "snapshot verify", "144 keys")
	c.expect(0, "run coloring grid:12 --resume", "and 144 before it was resumed")
}
