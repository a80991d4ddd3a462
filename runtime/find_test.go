package runtime

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/snapshot"
)

var findKeys = []string{"a/0", "a/1", "a/2", "b/0", "b/1", "b/2"}

// churn has racing tasks and a plain client set, add to and delete findKeys.
func churn(t *testing.T, c *Cluster, seed uint64) {
	var plain sync.WaitGroup
	plain.Go(func() {
		store, rng := plainClient(t, c, kv.ClientConfig{}), rand.New(rand.NewPCG(seed, 99))
		for range 6 {
			if err := store.Put(t.Context(), findKeys[rng.IntN(len(findKeys))], []byte(strconv.Itoa(rng.IntN(8)))); err != nil {
				t.Error(err)
			}
		}
	})
	mustRun(t, c, Job{Name: "churn", Tasks: 24, Place: func(task, clients int) int { return task % clients }, Run: func(tx *Tx, task int) error {
		time.Sleep(30 * time.Millisecond)
		rng := rand.New(rand.NewPCG(seed, uint64(task)))
		for range 2 {
			switch key := findKeys[rng.IntN(len(findKeys))]; rng.IntN(5) {
			case 0:
				tx.Delete(key)
			case 1, 2:
				tx.Add(key, rng.Int64N(7)-2)
			default:
				old, err := tx.Get(findKeys[rng.IntN(len(findKeys))])
				if err != nil {
					return err
				}
				n, _ := strconv.Atoi(string(old))
				putInt(tx, key, (n+task)%8)
			}
		}
		return nil
	}})
	plain.Wait()
	time.Sleep(3 * time.Second) // for the logs to be trimmed
}

// The slow twin takes a snapshot at the stamp of every write, undone or not, and judges each afresh.
func TestFindAgreesWithASnapshotAtEveryStamp(t *testing.T) {
	long(t)
	t.Parallel()
	found, clean, undone := 0, 0, 0
	for seed, shape := range []kv.Config{{Nodes: 3}, {Nodes: 5, Replicas: 2}, {Nodes: 5, Replicas: 3}, {Nodes: 3, Replicas: 1, Window: 500 * time.Millisecond}} {
		synctest.Test(t, func(t *testing.T) {
			shape.Network, shape.Seed = kv.Global(), uint64(seed)
			c := start(t, Config{Store: shape})
			churn(t, c, shape.Seed)
			ctx, archive := t.Context(), c.Store().Archive()
			defer archive.Close()

			var stamps []hlc.Stamp
			for _, key := range findKeys {
				for _, r := range must(archive.History(ctx, key)) {
					if stamps = append(stamps, r.Stamp); r.Fate == snapshot.Undone {
						undone++
					}
				}
			}
			slices.SortFunc(stamps, hlc.Stamp.Compare)
			window := must(archive.Span(ctx)).From
			if shape.Window != 0 && !window.After(stamps[0]) {
				t.Fatal("nothing was trimmed")
			}
			stamps = append([]hlc.Stamp{window}, slices.DeleteFunc(slices.Compact(stamps), func(s hlc.Stamp) bool { return !s.After(window) })...)
			states := make([]map[string]int, len(stamps))
			for i, stamp := range stamps {
				states[i] = map[string]int{}
				for item, err := range must(archive.At(ctx, stamp)).Scan(ctx, "") {
					mustDo(t, err)
					states[i][item.Key] = must(strconv.Atoi(string(item.Value)))
				}
			}

			rng := rand.New(rand.NewPCG(shape.Seed, 0))
			for range 30 {
				least, most, from := rng.IntN(8), rng.IntN(8), rng.IntN(2)*rng.IntN(len(stamps))
				to := from + rng.IntN(len(stamps)-from)
				p := monitor.Never(fmt.Sprint("a ≥ ", least, " with b ≤ ", most),
					monitor.Literal{Key: "a/{i}", Op: monitor.OpAtLeast, Value: strconv.Itoa(least)},
					monitor.Literal{Key: "b/{i}", Op: monitor.OpAtMost, Value: strconv.Itoa(most)})
				first := slices.IndexFunc(states[from:to+1], func(state map[string]int) bool {
					return slices.ContainsFunc([]string{"0", "1", "2"}, func(i string) bool {
						a, hasA := state["a/"+i]
						b, hasB := state["b/"+i]
						return hasA && hasB && a >= least && b <= most
					})
				})
				v := must(monitor.Find(ctx, must(archive.Replay(ctx, stamps[from], stamps[to])), p))
				if (v == nil) != (first < 0) || v != nil && hlc.Max(v.Blamed[0], stamps[from]) != stamps[from+first] {
					t.Fatalf("seed %d, %s, from %v: got %+v, want the state %d on", seed, p.Name, stamps[from], v, first)
				} else if v == nil {
					clean++
					continue
				}
				found += min(first, 1)
				for _, h := range v.Witness.Cut {
					if want := states[from+first][h.Key]; h.Value != strconv.Itoa(want) {
						t.Errorf("seed %d: the witness has %s = %s, and the snapshot %d", seed, h.Key, h.Value, want)
					}
				}
			}
		})
	}
	if found == 0 || clean == 0 || undone == 0 {
		t.Errorf("%d searches found a commit, %d found none, and %d writes were undone; each should be some", found, clean, undone)
	}
}
