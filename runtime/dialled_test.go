package runtime

import (
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
)

// onLoopback serves one node and a coordinator, and returns what dials them.
func onLoopback(t *testing.T) (dial func() *Cluster) {
	t.Helper()
	text := "name = \"test\"\nid = \"0123456789abcdef\"\n"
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

// Reads of absent keys make reports that no message holds, if they go together. This runs in real time.
func TestLargeReportsDoNotStopTheCluster(t *testing.T) {
	long(t)
	c := onLoopback(t)()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	padding := strings.Repeat("x", 4000)
	reading := func(megabytes int) func(*Tx) error {
		return func(tx *Tx) (err error) {
			tx.Put(rand.Text(), []byte("x")) // or a second attempt would read a view, and report nothing
			for m := 0; m < megabytes && err == nil; m++ {
				keys := make([]string, 250)
				for i := range keys {
					keys[i] = fmt.Sprint(m, "/", i, padding)
				}
				_, err = tx.GetMany(keys)
			}
			return err
		}
	}
	if err := c.Do(ctx, reading(70)); !errors.Is(err, kv.ErrInvalid) || !strings.Contains(err.Error(), "past the limit") {
		t.Errorf("got %v", err)
	}

	var read, callers sync.WaitGroup
	read.Add(3)
	for range 3 {
		done := sync.OnceFunc(read.Done)
		callers.Go(func() {
			if err := c.Do(ctx, func(tx *Tx) error {
				defer read.Wait()
				defer done()
				return reading(24)(tx)
			}); err != nil {
				t.Error(err)
			}
		})
	}
	callers.Wait()
	mustDo(t, c.Do(ctx, increment))
}

var guardKeys = flag.Int("guard-keys", 1000, "keys of 8 KB each in a guard's first state; 9000 are more than one message takes")

// Each key that a literal holds of is part of the guard's first state, which goes in pieces.
func TestGuardTakesAStateOfAnySize(t *testing.T) {
	long(t)
	c := onLoopback(t)()
	plain, pad := plainClient(t, c, kv.ClientConfig{}), strings.Repeat("x", 4000)
	for from := 0; from < *guardKeys; from += 1000 {
		var writes []kv.Write
		for i := from; i < from+1000; i++ {
			writes = append(writes, kv.Write{Key: fmt.Sprint("a/", pad, i), Value: []byte("1")})
		}
		mustDo(t, plain.Write(t.Context(), writes...))
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	job := one(func(tx *Tx) error { tx.Put("b/"+pad+"0", []byte("1")); return nil })
	job.Predicates = []monitor.Predicate{monitor.Never("both", monitor.Equal("a/{id}", "1"), monitor.Equal("b/{id}", "1"))}
	_, err := c.Run(ctx, job)
	if _, broken := errors.AsType[*PredicateError](err); !broken {
		t.Errorf("%.200v", err)
	}
}
