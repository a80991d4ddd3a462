package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A guardedCluster uses TLS, and has a certificate for each role. All its servers log to one file.
type guardedCluster struct {
	liveCluster
	dir     string
	servers []*exec.Cmd
}

var holders = map[wire.Access]string{wire.AsReader: "dashboard", wire.AsWriter: "shop", wire.AsAdmin: "ops"}

func newGuardedCluster(t *testing.T) *guardedCluster {
	c := &guardedCluster{liveCluster: newLiveCluster(t), servers: make([]*exec.Cmd, 4)}
	c.dir = filepath.Dir(c.file)
	settings, err := os.ReadFile(c.file)
	c.check(err)
	c.check(os.WriteFile(c.file, bytes.Replace(settings, []byte("tls = false"), []byte("tls = true"), 1), 0o644))
	for role, name := range holders {
		c.expect(0, fmt.Sprintf("cluster certs issue %s --role %v --out %s", name, role, c.tlsDir(role)), "Issued")
	}
	c.startServers(0, 1, 2, 3)
	c.awaitReady()
	return c
}

func (c *guardedCluster) tlsDir(role wire.Access) string { return filepath.Join(c.dir, holders[role]) }

func (c *guardedCluster) as(role wire.Access, line string) string {
	return line + " --tls-dir " + c.tlsDir(role)
}

// startServers starts nodes, and for 3 the coordinator. They do not see the authority's folder, as on other hosts they would not.
func (c *guardedCluster) startServers(which ...int) {
	settings, err := os.ReadFile(c.file)
	c.check(err)
	file := filepath.Join(c.dir, "servers.toml")
	if _, err := os.Stat(file); err != nil {
		c.check(os.CopyFS(filepath.Join(c.dir, "servers-tls"), os.DirFS(filepath.Join(c.dir, "tls"))))
		c.check(os.WriteFile(file, bytes.Replace(settings, []byte(`tls_dir = "tls"`), []byte(`tls_dir = "servers-tls"`), 1), 0o644))
	}
	log, err := os.OpenFile(filepath.Join(c.dir, "log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	c.check(err)
	defer log.Close()
	for _, i := range which {
		line := []string{"node --id 0", "node --id 1", "node --id 2", "coordinator"}[i]
		cmd := liveCluster{T: c.T, file: file}.command(line)
		cmd.Stderr = log
		c.check(cmd.Start())
		c.Cleanup(func() { kill(cmd) })
		c.servers[i] = cmd
	}
}

// logged counts the lines of the servers' log that have all the words.
func (c *guardedCluster) logged(words ...string) (n int) {
	log, err := os.ReadFile(filepath.Join(c.dir, "log"))
	c.check(err)
	for line := range strings.Lines(string(log)) {
		matches := true
		for _, word := range words {
			matches = matches && strings.Contains(line, word)
		}
		if matches {
			n++
		}
	}
	return n
}

func (c *guardedCluster) dial(role wire.Access) *runtime.Cluster {
	cluster, err := runtime.Dial(c.Context(), kv.DialConfig{File: c.file, TLSDir: c.tlsDir(role)}, runtime.Telemetry{})
	c.check(err)
	c.Cleanup(func() { _ = cluster.Close() })
	return cluster
}

func TestEachCommandNeedsItsRole(t *testing.T) {
	long(t)
	t.Parallel()
	c := newGuardedCluster(t)
	changes, backup := filepath.Join(c.dir, "changes.txt"), filepath.Join(c.dir, "backup.jsonl")
	c.check(os.WriteFile(changes, []byte("+ 1 9\n"), 0o644))
	predicate := filepath.Join(c.dir, "never.xml")
	c.check(os.WriteFile(predicate, []byte(`<predicate><type>semilinear</type><conjClause><id>0</id><var><name>note</name><value>hello</value></var></conjClause></predicate>`), 0o644))

	for _, step := range []struct {
		needs      wire.Access
		line, want string
		logs       string
	}{
		{needs: wire.AsWriter, line: "kv put note hello"},
		{needs: wire.AsWriter, line: "kv put other x"},
		{needs: wire.AsWriter, line: "kv delete other"},
		{needs: wire.AsWriter, line: "run coloring grid:4"},
		{needs: wire.AsWriter, line: "run coloring grid:4 --name locks --mode sequential"},
		{needs: wire.AsWriter, line: "run bank --accounts 10 --duration 100ms"},
		{needs: wire.AsWriter, line: "job delete locks"},
		{needs: wire.AsWriter, line: "graph load g grid:3"},
		{needs: wire.AsWriter, line: "graph update g " + changes},
		{needs: wire.AsWriter, line: "run components stored:g"},
		{needs: wire.AsAdmin, line: "snapshot create before", logs: "keep the snapshot"},

		{needs: wire.AsReader, line: "cluster status", want: "leader"},
		{needs: wire.AsReader, line: "kv get note", want: "hello"},
		{needs: wire.AsReader, line: "kv scan no", want: "hello"},
		{needs: wire.AsReader, line: "history note", want: "hello"},
		{needs: wire.AsReader, line: "job list", want: "coloring"},
		{needs: wire.AsReader, line: "rollback list"},
		{needs: wire.AsReader, line: "graph list", want: "components"},
		{needs: wire.AsReader, line: "graph values g components"},
		{needs: wire.AsReader, line: "graph export g"},
		{needs: wire.AsReader, line: "graph stats stored:g"},
		{needs: wire.AsReader, line: "snapshot list", want: "before"},
		{needs: wire.AsReader, line: "snapshot show --at before --prefix note", want: "hello"},
		{needs: wire.AsReader, line: "snapshot diff before latest"},
		{needs: wire.AsReader, line: "snapshot find --predicate " + predicate},
		{needs: wire.AsReader, line: "snapshot verify", want: "agree"},
		{needs: wire.AsReader, line: "snapshot export --prefix note --out " + backup},

		{needs: wire.AsWriter, line: "snapshot import --force " + backup},
		{needs: wire.AsWriter, line: "graph delete g"},
		{needs: wire.AsAdmin, line: "run coloring grid:4 --name a --rollback global", logs: "pauses everyone"},
		{needs: wire.AsAdmin, line: "run coloring grid:4 --name b --rollback checkpoint", logs: "checkpoint"},
		{needs: wire.AsAdmin, line: "run coloring grid:4 --name c --rollback restart", logs: "restart"},
		{needs: wire.AsAdmin, line: "snapshot restore --at before --force", logs: "restore the store"},
		{needs: wire.AsAdmin, line: "snapshot delete before", logs: "delete the snapshot"},
	} {
		for role := wire.AsReader; role < step.needs; role++ {
			c.expect(1, c.as(role, step.line), fmt.Sprint("it takes the role ", step.needs))
		}
		c.expect(0, c.as(step.needs, step.line), step.want)
		if step.needs == wire.AsAdmin && c.logged("admin action", "caller=ops", step.logs) == 0 {
			t.Errorf("%s was not logged", step.line)
		}
	}

	c.expect(1, c.as(wire.AsReader, "cluster remove-node 1"), "it takes the role admin")
	c.expect(1, c.as(wire.AsWriter, "cluster remove-node 1"), "it takes the role admin")
	c.expect(2, c.as(wire.AsAdmin, "cluster remove-node 1"), "add one first") // the coordinator's own objection
	for role := range holders {                                               // `cluster recover --force` sends this only once commits are lost
		cfg, err := loadCluster(c.file, c.tlsDir(role))
		c.check(err)
		_, err = askLeader(t.Context(), cfg, func(id uint64) transport.Message { return &wire.Recover{ID: id, Force: true} })
		if errors.Is(err, kv.ErrDenied) != (role != wire.AsAdmin) {
			t.Errorf("a forced recovery with the role %v: %v", role, err)
		}
	}
	c.expect(0, "snapshot create later", "") // with the certificate of `cluster init`, which names no role, as in earlier releases
	if c.logged("admin action", "caller=client", "later") == 0 || c.logged("refused", "caller=shop", "remove node 1") == 0 {
		t.Error("an action or a refusal was not logged")
	}
	if c.logged("admin action", "caller=shop")+c.logged("admin action", "caller=dashboard") > 0 {
		t.Error("a lesser role did an admin's action")
	}
}

func TestAReadersProgramViewsAndWatchesButCannotWrite(t *testing.T) {
	long(t)
	t.Parallel()
	c := newGuardedCluster(t)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	reader, writer := c.dial(wire.AsReader), c.dial(wire.AsWriter)
	put := func(tx *runtime.Tx) error {
		tx.Put("note", []byte("hello"))
		return nil
	}
	commits := reader.Watch(ctx, runtime.WatchOptions{Prefixes: []string{"note"}})
	plain, err := reader.Store().Client(kv.ClientConfig{})
	c.check(err)
	defer plain.Close()

	_, jobErr := reader.Run(ctx, runtime.Job{Name: "one", Tasks: 1, Run: func(tx *runtime.Tx, _ int) error { return put(tx) }})
	for what, err := range map[string]error{
		"Do":         reader.Do(ctx, put),
		"Session.Go": reader.NewSession().Go(ctx, put).Wait(ctx),
		"Run":        jobErr,
		"Put":        plain.Put(ctx, "note", []byte("plain")),
		"Delete":     plain.Delete(ctx, "note"),
	} {
		if !errors.Is(err, kv.ErrDenied) || !strings.Contains(err.Error(), "the role writer") {
			t.Errorf("%s: %v", what, err)
		}
	}

	c.check(writer.Do(ctx, put))
	for commit, err := range commits {
		c.check(err)
		c.check(reader.View(ctx, runtime.ViewOptions{After: commit.Stamp}, func(tx *runtime.Tx) error {
			value, err := tx.Get("note")
			if string(value) != "hello" {
				t.Errorf("a view shows %q", value)
			}
			return err
		}))
		break
	}
	if item, err := plain.Get(ctx, "note"); err != nil || string(item.Value) != "hello" {
		t.Errorf("a read after a refused write: %q, %v", item.Value, err)
	}
}

func TestARevokedCertificateIsRefusedAtOnceAndForGood(t *testing.T) {
	long(t)
	t.Parallel()
	c := newGuardedCluster(t)
	client, err := c.dial(wire.AsWriter).Store().Client(kv.ClientConfig{Timeout: 2 * time.Second})
	c.check(err)
	defer client.Close()
	c.check(client.Put(t.Context(), "note", []byte("before")))

	kill(c.servers[2])
	c.expect(0, "cluster certs revoke shop", "no answer from node 2")
	if err := client.Put(t.Context(), "note", []byte("after")); err == nil {
		t.Error("a connection from before the revocation can still write")
	}
	c.expect(1, c.as(wire.AsWriter, "kv get note"), "has been revoked")

	// Node 2 learns of it from the others, and then remembers it alone.
	c.startServers(2)
	c.awaitReady()
	c.expect(0, c.as(wire.AsReader, "kv get note"), "before")
	if n := c.logged("admin action", "revoke the certificate", "shop"); n != 4 {
		t.Errorf("%d servers logged the revocation", n)
	}
	kill(c.servers...)
	c.startServers(2)
	c.await("node 2 to refuse", func() bool {
		out, _ := c.command(c.as(wire.AsWriter, "cluster status --json")).CombinedOutput()
		return strings.Contains(string(out), "has been revoked")
	})

	// The name is free again, for a new key.
	c.startServers(0, 1, 3)
	c.awaitReady()
	again := filepath.Join(c.dir, "again")
	c.expect(2, "cluster certs issue ops --role reader --out "+again, "already")
	c.expect(2, "cluster certs issue shop --role owner --out "+again, "reader, writer or admin")
	c.expect(2, "cluster certs revoke nobody", "no certificate called")
	c.expect(0, "cluster certs issue shop --role writer --out "+again, "Issued")
	c.expect(0, "kv put note again --tls-dir "+again, "")
}
