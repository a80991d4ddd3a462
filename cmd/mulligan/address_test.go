package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// withNewPorts returns the cluster as an edited copy of its file has it, in which each of the old ports is replaced.
func (c liveCluster) withNewPorts(old ...int) liveCluster {
	data, err := os.ReadFile(c.file)
	c.check(err)
	settings := string(data)
	for _, port := range old {
		address := fmt.Sprintf(`"127.0.0.1:%d"`, port)
		if strings.Count(settings, address) != 1 {
			c.Fatalf("%s is not one server's address in:\n%s", address, settings)
		}
		settings = strings.Replace(settings, address, fmt.Sprintf(`"127.0.0.1:%d"`, freePorts(1)), 1)
	}
	c.file = filepath.Join(filepath.Dir(c.file), "edited.toml")
	c.check(os.WriteFile(c.file, []byte(settings), 0o644))
	return c
}

func TestALostHostIsReplacedWithoutRestartingTheRest(t *testing.T) {
	t.Parallel()
	c := newLiveCluster(t)
	servers := c.startAll()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	client, err := runtime.Dial(ctx, kv.DialConfig{File: c.file}, runtime.Telemetry{})
	c.check(err)
	defer client.Close()
	notes := runtime.Table[string]{Prefix: "note/"}
	c.check(client.Do(ctx, func(tx *runtime.Tx) error {
		notes.Put(tx, "before", "kept")
		return nil
	}))

	kill(servers[0], servers[3])
	c.loseDisk("node-0")
	c.loseDisk("coordinator-0")
	edited := c.withNewPorts(c.port, c.port+3)
	edited.start("node --id 0")
	edited.start("coordinator")
	edited.awaitReady()
	c.expect(1, "cluster status", "node 0 is unreachable") // at its old address

	// The client has been running all along, and the job starts with the old file.
	c.check(client.Do(ctx, func(tx *runtime.Tx) error {
		note, _, err := notes.Get(tx, "before")
		notes.Put(tx, "after", note)
		return err
	}))
	c.expect(0, "run coloring grid:5 --json --timeout 60s", `"verified":true`)

	kill(servers[1])
	c.start("node --id 1") // with the old file
	edited.awaitReady()
	c.expect(0, "kv get note/after", "kept")
	c.expect(0, "snapshot verify", "agree on 27 keys")
}
