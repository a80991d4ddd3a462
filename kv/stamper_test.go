package kv_test

import (
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
)

func TestAClientReplacesItsOwnWritesAfterItsClockWasAhead(t *testing.T) {
	for name, write := range map[string]func(*testing.T, *kv.Client, []byte) error{
		"Write": func(t *testing.T, c *kv.Client, value []byte) error {
			return c.Write(t.Context(), kv.Write{Key: "k", Value: value})
		},
		"Import": func(t *testing.T, c *kv.Client, value []byte) error {
			return c.Import(t.Context(), kv.Import{Key: "k", Values: [][]byte{value}})
		},
	} {
		for _, writer := range []string{"", "named"} {
			t.Run(name+"/"+writer, func(t *testing.T) {
				withCluster(t, kv.Config{}, func(t *testing.T, c *kv.Cluster) {
					var ahead atomic.Int64
					(*store.Cluster)(c).Fabric().Net.(*transport.Memory).SetClocks(func(a transport.Addr) time.Duration {
						if a.Role == transport.RoleClient {
							return time.Duration(ahead.Load())
						}
						return 0
					})
					client := connect(t, c, kv.ClientConfig{Writer: writer})
					ahead.Store(int64(5 * time.Second)) // which is allowed
					must(t, write(t, client.Client, []byte("first")))
					ahead.Store(int64(8 * time.Hour))
					for range 2 {
						if err := write(t, client.Client, []byte("refused")); !errors.Is(err, hlc.ErrTooFarAhead) {
							t.Fatalf("not staged: the write gave %v", err)
						}
					}
					ahead.Store(0)
					must(t, write(t, client.Client, []byte("last")))
					if item := client.expect("k", "last"); len(item.Versions) != 1 {
						t.Errorf("the key has the versions %v", item.Versions)
					}
				})
			})
		}
	}
}
