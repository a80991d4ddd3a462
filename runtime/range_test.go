package runtime

import (
	"errors"
	"fmt"
	"iter"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
)

// pageOf is a range, done slowly.
func pageOf(state map[string]string, r kv.Range) (page []string) {
	keys := slices.Sorted(maps.Keys(state))
	if r.Reverse {
		slices.Reverse(keys)
	}
	for _, key := range keys {
		follows := r.After == "" || key != r.After && (key < r.After) == r.Reverse
		if strings.HasPrefix(key, r.Prefix) && follows && (r.Limit == 0 || len(page) < r.Limit) {
			page = append(page, key+"="+state[key])
		}
	}
	return page
}

func TestEveryRangeAgreesWithASortedMap(t *testing.T) {
	for _, nodes := range []int{3, 5} {
		synctest.Test(t, func(t *testing.T) {
			c, r := start(t, Config{Store: kv.Config{Nodes: nodes, Replicas: 2, Network: kv.Regional()}}), rand.New(rand.NewPCG(uint64(nodes), 1))
			archive := c.Store().Archive()
			defer archive.Close()
			key := func(length int) string {
				key := make([]byte, length)
				for i := range key {
					key[i] = "\x00ab\xff"[max(r.IntN(4), 1-i)]
				}
				return string(key)
			}
			change := func(tx *Tx, state map[string]string, changes [][2]string) {
				for _, change := range changes {
					tx.Put(change[0], []byte(change[1]))
					state[change[0]] = change[1]
					if change[1] == "0" {
						tx.Delete(change[0])
						delete(state, change[0])
					}
				}
			}
			compare := func(what string, state map[string]string, ranges []kv.Range, read func(kv.Range) iter.Seq2[kv.Item, error]) {
				for _, r := range ranges {
					var page []string
					for item, err := range read(r) {
						mustDo(t, err)
						page = append(page, item.Key+"="+string(item.Value))
					}
					if want := pageOf(state, r); !slices.Equal(page, want) {
						t.Fatalf("in %s, %+q gives\n%q, want\n%q", what, fmt.Sprint(r), page, want)
					}
				}
			}
			state, reader := map[string]string{}, must(c.Reader(t.Context()))
			defer reader.Close()
			for range 8 {
				var ranges []kv.Range
				var changes [][2]string
				for range 30 {
					ranges = append(ranges, kv.Range{Prefix: key(r.IntN(3)), After: key(r.IntN(4)), Limit: r.IntN(3) * r.IntN(20), Reverse: r.IntN(2) == 0})
					changes = append(changes, [2]string{key(1 + r.IntN(4)), fmt.Sprint(r.IntN(4))})
				}
				before, then, snapshot := maps.Clone(state), c.Committed(), must(archive.Latest(t.Context()))
				mustDo(t, c.Do(t.Context(), func(tx *Tx) error {
					change(tx, state, changes)
					compare("a transaction", state, ranges, tx.Range)
					return nil
				}))
				time.Sleep(time.Duration(r.IntN(4)) * time.Second) // some views of the past are then read from the log
				mustDo(t, c.View(t.Context(), ViewOptions{}, func(tx *Tx) error { compare("a view", state, ranges, tx.Range); return nil }))
				if !then.IsZero() {
					mustDo(t, c.View(t.Context(), ViewOptions{At: then}, func(tx *Tx) error { compare("a view of the past", before, ranges, tx.Range); return nil }))
				}
				compare("a snapshot", before, ranges, func(r kv.Range) iter.Seq2[kv.Item, error] { return snapshot.Range(t.Context(), r) })
				compare("a reader", state, ranges, func(r kv.Range) iter.Seq2[kv.Item, error] { return reader.Range(t.Context(), r) })
			}
		})
	}
}

func TestAPageCostsWhatItHasAndConflictsOnlyThere(t *testing.T) {
	for name, test := range map[string]struct {
		reverse  bool
		inserts  string
		attempts int
	}{
		"before the page": {false, "1000x", 1}, "inside it": {false, "1520x", 2}, "after it": {false, "1550x", 1},
		"before a reverse page": {true, "1500x", 1}, "inside that": {true, "1470x", 2}, "after that": {true, "1449x", 1},
	} {
		t.Run(name, func(t *testing.T) {
			onGlobal(t, func(t *testing.T, c *Cluster) {
				table, rows := Table[int]{Prefix: "row/"}, map[string]int{}
				for i := range 2000 {
					rows[fmt.Sprintf("%04d", i)] = i
				}
				mustDo(t, table.Load(t.Context(), c, rows))
				var sent atomic.Int64
				drop(c, func(_, _ transport.Addr, m transport.Message) bool {
					if reply, ok := m.(*wire.Reply); ok {
						sent.Add(int64(len(reply.Keys)))
					}
					return false
				})
				attempts := 0
				mustDo(t, c.Do(t.Context(), func(tx *Tx) error {
					attempts++
					var page []int
					for row, err := range table.Range(tx, kv.Range{After: "1500", Limit: 50, Reverse: test.reverse}) {
						if err != nil {
							return err
						}
						page = append(page, row.Value)
					}
					if attempts == 1 {
						if first := map[bool]int{false: 1501, true: 1499}[test.reverse]; len(page) != 50 || page[0] != first || sent.Load() != 50 {
							t.Errorf("the nodes listed %d keys for the page %v", sent.Load(), page)
						}
						mustDo(t, table.Load(t.Context(), c.Sites()[1], map[string]int{test.inserts: -1}))
					}
					tx.Put("done", nil)
					return nil
				}))
				if attempts != test.attempts {
					t.Errorf("it took %d attempts", attempts)
				}
			})
		})
	}
}

func TestABadRangeIsRefused(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		for _, r := range []kv.Range{{Limit: -1}, {After: "\x00k"}, {Prefix: "\x00"}, {After: strings.Repeat("k", kv.MaxKeyBytes+1)}} {
			err := c.View(t.Context(), ViewOptions{}, func(tx *Tx) error {
				for _, err := range tx.Range(r) {
					return err
				}
				return nil
			})
			if !errors.Is(err, kv.ErrInvalid) {
				t.Errorf("%.40q gives %v", fmt.Sprint(r), err)
			}
		}
	})
}
