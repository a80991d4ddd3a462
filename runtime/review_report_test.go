package runtime

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
)

// onLoopback serves one node and a coordinator, and returns what dials them.
func onLoopback(t *testing.T) (dial func() *Cluster) {
	t.Helper()
	text := "name = \"review\"\nid = \"0123456789abcdef\"\n"
	for _, role := range []string{"node", "coordinator"} {
		l := must(net.Listen("tcp", "127.0.0.1:0"))
		text += fmt.Sprintf("[[%s]]\naddress = %q\ndata = %q\n", role, l.Addr(), role)
		defer l.Close()
	}
	file := filepath.Join(t.TempDir(), "cluster.toml")
	mustDo(t, os.WriteFile(file, []byte(text), 0o600))
	ctx, stop := context.WithCancel(context.Background())
	var serving sync.WaitGroup
	t.Cleanup(func() { stop(); serving.Wait() })
	start := sync.OnceFunc(func() {
		for _, serve := range []func(context.Context, string, int, Telemetry) error{ServeNode, ServeCoordinator} {
			serving.Go(func() {
				if err := serve(ctx, file, 0, Telemetry{}); err != nil {
					t.Error(err)
				}
			})
		}
	})
	return func() *Cluster {
		start()
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
		defer cancel()
		c, err := Dial(ctx, kv.DialConfig{File: file}, Telemetry{})
		for err != nil && ctx.Err() == nil { // the servers may not be listening yet
			time.Sleep(100 * time.Millisecond)
			c, err = Dial(ctx, kv.DialConfig{File: file}, Telemetry{})
		}
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = c.Close() })
		return c
	}
}

// Each of three scans is within its limits, and their reads together make a report that no frame holds. The
// heartbeats around it keep the client registered, and its bound never moves again. This runs in real time.
func TestReviewLargeReportStopsTheCluster(t *testing.T) {
	long(t)
	dial := onLoopback(t)
	reader, other := dial(), dial()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	tables, padding := []Table[int]{{Prefix: "a/"}, {Prefix: "b/"}, {Prefix: "c/"}}, strings.Repeat("x", 4000)
	for _, table := range tables {
		for batch := range 12 { // 24 MB in all
			rows := map[string]int{}
			for i := range 500 {
				rows[fmt.Sprint(batch, "/", i, padding)] = i
			}
			mustDo(t, table.Load(ctx, reader, rows))
		}
	}
	mustDo(t, other.Do(ctx, increment))

	scanned := make(chan struct{})
	done := sync.OnceFunc(func() { close(scanned) })
	reader.NewSession().Go(ctx, func(tx *Tx) error {
		defer done()
		for _, table := range tables {
			for _, err := range tx.Scan(table.Prefix) {
				if err != nil {
					return err
				}
			}
		}
		return nil
	})
	<-scanned
	time.Sleep(time.Second)

	brief, cancel := context.WithTimeout(ctx, 15*time.Second) // five leases
	defer cancel()
	if err := other.Do(brief, increment); err != nil {
		t.Errorf("another process's transaction, on another key: %v", err)
	}
}
