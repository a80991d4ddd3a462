package kv_test

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
)

func TestOverlappingQuorumsBehaveLikeAMap(t *testing.T) {
	network := kv.Global()
	network.Jitter, network.Skew = 20*time.Millisecond, 500*time.Millisecond
	for seed, q := range []struct{ nodes, n, r, w int }{{1, 1, 1, 1}, {3, 3, 2, 2}, {3, 3, 1, 3}, {3, 3, 3, 1}, {5, 3, 2, 2}, {4, 2, 1, 2}} {
		t.Run(fmt.Sprintf("%d nodes N=%d R=%d W=%d", q.nodes, q.n, q.r, q.w), func(t *testing.T) {
			withCluster(t, kv.Config{Nodes: q.nodes, Network: network, Seed: uint64(seed)}, func(t *testing.T, c *kv.Cluster) {
				setFault(c, func(_, _ transport.Addr, _ transport.Message) []time.Duration {
					return []time.Duration{0, 300 * time.Millisecond} // every message comes again, late
				})
				var users []user
				for region := range kv.Regions {
					users = append(users, connect(t, c, kv.ClientConfig{Region: region, N: q.n, R: q.r, W: q.w}))
				}
				rng := rand.New(rand.NewPCG(uint64(seed), 0))
				keys, model := strings.Split("abcdef", ""), map[string]string{}
				for step := range 80 {
					u, key := users[rng.IntN(len(users))], keys[rng.IntN(len(keys))]
					if rng.IntN(4) == 0 {
						must(t, u.Delete(t.Context(), key))
						delete(model, key)
					} else {
						model[key] = fmt.Sprint(step)
						u.put(key, model[key])
					}
					items, err := users[rng.IntN(len(users))].GetMany(t.Context(), keys)
					must(t, err)
					for i, item := range items {
						if want := cmp.Or(model[keys[i]], absent); item.Key != keys[i] || show(item.Value) != want || len(item.Versions) > 1 {
							t.Fatalf("step %d: got %+v, want %s=%s", step, item, keys[i], want)
						}
					}
				}
			})
		})
	}
}

func TestAReadAtR1W1CanBeStale(t *testing.T) {
	withCluster(t, kv.Config{Network: kv.Global()}, func(t *testing.T, c *kv.Cluster) {
		writer := connect(t, c, kv.ClientConfig{Region: 0, R: 1, W: 1})
		hasty := connect(t, c, kv.ClientConfig{Region: 2, R: 1, W: 1})
		careful := connect(t, c, kv.ClientConfig{Region: 2, R: 3, W: 1})
		writer.put("k", "new")
		hasty.expect("k", absent)
		careful.expect("k", "new")
		hasty.expect("k", "new") // by now the write has crossed the ocean
	})
}

func TestConcurrentVersionsAreKeptUntilAWriteHasSeenThem(t *testing.T) {
	withCluster(t, kv.Config{Network: kv.Regional()}, func(t *testing.T, c *kv.Cluster) {
		for _, thing := range []string{"milk", "eggs"} {
			must(t, connect(t, c, kv.ClientConfig{}).Write(t.Context(), kv.Write{Key: "cart", Value: []byte(thing)}))
		}
		connect(t, c, kv.ClientConfig{}).expect("cart", "eggs")

		merger := connect(t, c, kv.ClientConfig{Resolver: func(_ string, vs kv.Versions) []byte {
			return fmt.Appendf(nil, "%s and %s", vs[0].Value, vs[1].Value)
		}})
		cart := merger.expect("cart", "eggs and milk")
		must(t, merger.Write(t.Context(), kv.Write{Key: "cart", Value: []byte("pancakes"), Replaces: cart.Versions}))
		merger.expect("cart", "pancakes")
	})
}

func TestValuesBelongToTheCaller(t *testing.T) {
	withCluster(t, kv.Config{Nodes: 1}, func(t *testing.T, c *kv.Cluster) {
		u, value := connect(t, c, kv.ClientConfig{}), []byte("mine")
		must(t, u.Put(t.Context(), "k", value))
		clear(value)
		clear(u.expect("k", "mine").Value)
		u.expect("k", "mine")

		must(t, u.Put(t.Context(), "k", nil))
		u.expect("k", "") // empty is not absent
	})
}

func TestLimits(t *testing.T) {
	withCluster(t, kv.Config{Nodes: 1}, func(t *testing.T, c *kv.Cluster) {
		u := connect(t, c, kv.ClientConfig{})
		longest, largest := strings.Repeat("k", kv.MaxKeyBytes), bytes.Repeat([]byte("v"), kv.MaxValueBytes)
		var tooMany []kv.Write
		for i := range kv.MaxRequestBytes / kv.MaxValueBytes {
			tooMany = append(tooMany, kv.Write{Key: fmt.Sprint(i), Value: largest})
		}
		for name, writes := range map[string][]kv.Write{
			"empty key":     {{Key: ""}},
			"reserved key":  {{Key: "\x00job"}},
			"long key":      {{Key: longest + "k"}},
			"large value":   {{Key: "k", Value: make([]byte, kv.MaxValueBytes+1)}},
			"repeated key":  {{Key: "k", Value: []byte("1")}, {Key: "k"}},
			"large request": tooMany,
		} {
			if err := u.Write(t.Context(), writes...); !errors.Is(err, kv.ErrInvalid) {
				t.Errorf("%s: got %v, want ErrInvalid", name, err)
			}
		}
		if _, err := u.Get(t.Context(), "\x00job"); !errors.Is(err, kv.ErrInvalid) {
			t.Errorf("reading a reserved key: got %v, want ErrInvalid", err)
		}
		if got := u.scan(""); len(got) > 0 {
			t.Errorf("refused writes left %d keys", len(got))
		}
		u.put(longest, string(largest))
		u.expect(longest, string(largest))
	})
}

func TestScanCrossesPages(t *testing.T) {
	withCluster(t, kv.Config{Nodes: 2}, func(t *testing.T, c *kv.Cluster) {
		u := connect(t, c, kv.ClientConfig{})
		u.put("a", "before")
		u.put("c", "after")
		want := u.fill("b", 4200)[1:]
		must(t, u.Delete(t.Context(), "b00000"))
		if got := u.scan("b"); !slices.Equal(got, want) {
			t.Errorf("got %d keys, want the %d from %s on, in order", len(got), len(want), want[0])
		}
	})
}

func TestScanGoesOnWhenANodeFallsSilent(t *testing.T) {
	withCluster(t, kv.Config{Nodes: 4}, func(t *testing.T, c *kv.Cluster) {
		u := connect(t, c, kv.ClientConfig{})
		want := strings.Split("abcdefghij", "")
		for _, key := range want {
			u.put(key, strings.Repeat(key, kv.MaxValueBytes/4)) // four to a page
		}
		mustFault(t, c, func(_, to transport.Addr, m transport.Message) []time.Duration {
			if scan, ok := m.(*wire.Scan); ok && to == transport.Node(0) && scan.Span.Start > want[0] { // any page but its first
				return nil
			}
			return []time.Duration{0}
		})
		began := time.Now()
		var got []string
		for item, err := range u.Scan(t.Context(), "") {
			must(t, err)
			got = append(got, item.Key)
		}
		if time.Since(began) == 0 {
			t.Error("not staged: the scan never waited for the silent node")
		}
		if !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	})
}

// A write has reached one node of three. Whoever reads it from all three must leave it where any majority finds it.
func TestWhatAllReplicasWereReadForIsNotMissedByAMajority(t *testing.T) {
	withCluster(t, kv.Config{Network: kv.Global()}, func(t *testing.T, c *kv.Cluster) {
		mustFault(t, c, func(_, to transport.Addr, m transport.Message) []time.Duration {
			if r, ok := m.(*wire.Request); ok && r.Writes() && to != transport.Node(0) {
				return []time.Duration{time.Second}
			}
			return []time.Duration{0}
		})
		var writing sync.WaitGroup
		defer writing.Wait()
		writer := connect(t, c, kv.ClientConfig{})
		writing.Go(func() { _ = writer.Write(t.Context(), kv.Write{Key: "k", Value: []byte("new")}) })
		time.Sleep(10 * time.Millisecond)
		connect(t, c, kv.ClientConfig{Region: 1, R: 1}).expect("k", absent)
		connect(t, c, kv.ClientConfig{R: 3}).expect("k", "new")
		mustFault(t, c, func(from, _ transport.Addr, _ transport.Message) []time.Duration {
			if from == transport.Node(0) {
				return []time.Duration{time.Second}
			}
			return []time.Duration{0}
		})
		connect(t, c, kv.ClientConfig{Region: 1, R: 2, Timeout: 200 * time.Millisecond}).expect("k", "new")
	})
}

func TestReplicasThatDifferCanBeReadWhenReadOnly(t *testing.T) {
	dir := t.TempDir()
	withCluster(t, kv.Config{Dir: dir}, func(t *testing.T, c *kv.Cluster) {
		silence(c, 2)
		connect(t, c, kv.ClientConfig{}).put("k", "v")
	})
	withCluster(t, kv.Config{Dir: dir, ReadOnly: true}, func(t *testing.T, c *kv.Cluster) {
		connect(t, c, kv.ClientConfig{Region: 2, R: 1}).expect("k", absent)
		connect(t, c, kv.ClientConfig{R: 3}).expect("k", "v")
	})
}
