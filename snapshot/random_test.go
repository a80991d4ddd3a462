package snapshot

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

var keys = []string{"a", "b", "c", "d", "e", "f", "g", "h"}

// A trial does the same random things to a store and to its model.
type trial struct {
	*testing.T
	rng  *rand.Rand
	dir  string
	opts Options

	store         *Store
	model, synced model

	now   hlc.Time
	epoch hlc.Origin       // tasks have the origins 10*epoch to 10*epoch+9
	sent  []retrolog.Write // each may arrive at any time, any number of times
}

func TestStoreMatchesItsModel(t *testing.T) {
	for seed := range uint64(12) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			r := &trial{T: t, rng: rand.New(rand.NewPCG(seed, 0)), dir: t.TempDir()}
			r.opts = Options{
				Now:        func() time.Time { return r.now.Wall() },
				CacheBytes: []int{1, 1 << 20, -1}[seed%3],
				IngestKeys: []int{2, 1000}[seed/2%2],
				Log:        retrolog.Options{Window: []time.Duration{time.Second, 20 * time.Second, time.Hour}[seed%3]},
			}
			r.store = open(t, r.dir, r.opts)
			for range 400 {
				r.now = r.now.Add(time.Second)
				r.step()
				r.compare(keys[r.rng.IntN(len(keys))])
			}
			r.crash()
			r.undo(retrolog.Undo{Fences: []retrolog.Fence{{Last: 10*r.epoch + 9}}})
			r.scan()
		})
	}
}

func (r *trial) step() {
	switch n := r.rng.IntN(100); {
	case n < 30 || len(r.sent) == 0:
		r.send()
	case n < 62:
		r.deliver(r.recent())
	case n < 70:
		r.undo(retrolog.Undo{Stamps: []hlc.Stamp{stampOf(r.recent()), stampOf(r.recent())}})
	case n < 72:
		first := 10 * hlc.Origin(r.rng.IntN(int(r.epoch)+1))
		r.undo(retrolog.Undo{Fences: []retrolog.Fence{{First: first, Last: 10*r.epoch + 9, After: stampOf(r.recent())}}})
		r.epoch++
	case n < 84:
		mark := retrolog.Mark{Rollback: uint64(len(r.model.undos)), Horizon: stampOf(r.recent())}
		r.store.Advance(mark)
		r.model.advance(mark)
	case n < 91:
		must(r.T, r.store.Sync())
	case n < 93:
		r.scan()
	case n < 97:
		must(r.T, r.store.Trim())
	case n < 98:
		must(r.T, r.store.Close())
		r.store = open(r.T, r.dir, r.opts)
		r.synced = r.model
		r.compare(keys...)
	default:
		r.crash()
	}
	if r.store.applied == r.store.last { // whichever call it was that synced
		r.synced = r.model
	}
}

// send makes a write to a few keys, as a task or as a client of kv would.
func (r *trial) send() {
	w := retrolog.Write{Tentative: r.rng.IntN(3) > 0}
	origin := hlc.Origin(r.rng.IntN(4))
	for _, k := range r.rng.Perm(len(keys))[:1+r.rng.IntN(3)] {
		v := retrolog.Version{Stamp: hlc.Stamp{Time: r.now, Origin: 1000 + origin}}
		if w.Tentative {
			v.Stamp.Origin = 10*r.epoch + origin
			v.Clock.Floor = v.Stamp
		} else if read, _ := r.model.get(keys[k]); r.rng.IntN(2) == 0 {
			v.Clock = read.Seen()
		}
		if r.rng.IntN(5) > 0 {
			v.Value = fmt.Append(nil, keys[k], len(r.sent))
		}
		w.Changes = append(w.Changes, retrolog.Change{Key: keys[k], Version: v})
	}
	if r.sent = append(r.sent, w); r.rng.IntN(2) == 0 {
		r.deliver(w)
	}
}

// recent picks a write that was sent: most often a new one, but it may be any.
func (r *trial) recent() retrolog.Write {
	n := len(r.sent)
	if r.rng.IntN(5) == 0 {
		return r.sent[r.rng.IntN(n)]
	}
	return r.sent[n-1-r.rng.IntN(min(n, 6))]
}

func (r *trial) deliver(w retrolog.Write) {
	must(r.T, r.store.Write(w))
	r.model.write(w)
}

func (r *trial) undo(u retrolog.Undo) {
	if got, want := r.store.Undo(u).Stamps, r.model.undo(u); !slices.Equal(got, want) {
		r.Fatalf("at %v, %v undid %v, want %v", r.now, u, got, want)
	}
}

func (r *trial) crash() {
	must(r.T, r.store.release())
	r.store, r.model = open(r.T, r.dir, r.opts), r.synced
	r.compare(keys...)
}

func (r *trial) compare(keys ...string) {
	if got := r.store.Mark(); got != r.model.mark {
		r.Fatalf("at %v the mark is %v, want %v", r.now, got, r.model.mark)
	}
	for _, key := range keys {
		got, tentative, err := r.store.Get(key)
		must(r.T, err)
		want, wantTentative := r.model.get(key)
		if show(got) != show(want) || !got.Same(want) || tentative != wantTentative {
			r.Fatalf("at %v, %s is %s (tentative: %t), want %s (%t)", r.now, key, show(got), tentative, show(want), wantTentative)
		}
	}
}

// scan compares what Pebble holds, where compare may see only the cache.
func (r *trial) scan() {
	var got, want []string
	must(r.T, r.store.Scan("", func(key string, versions retrolog.Versions) bool {
		got = append(got, key+"="+show(versions))
		return true
	}))
	for _, key := range keys {
		if versions, _ := r.model.get(key); len(versions) > 0 {
			want = append(want, key+"="+show(versions))
		}
	}
	if !slices.Equal(got, want) {
		r.Fatalf("at %v a scan gives %v, want %v", r.now, got, want)
	}
}
