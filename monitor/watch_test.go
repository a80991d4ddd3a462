package monitor_test

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
)

// A rig is a store on the global network, with a client and the violations seen.
type rig struct {
	*testing.T
	store  *kv.Cluster
	client *kv.Client
	watch  *monitor.Watch

	gaps atomic.Int64
	mu   sync.Mutex
	seen []string
}

func onRig(t *testing.T, replicas int, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		store, err := kv.Open(kv.Config{Replicas: replicas, Network: kv.Global(), NoSync: true})
		if err != nil {
			t.Fatal(err)
		}
		defer store.Close()
		r := &rig{T: t, store: store}
		r.client, _ = store.Client(kv.ClientConfig{R: 1, W: replicas})
		defer r.client.Close()
		defer func() { r.watch.Close() }()
		test(r)
	})
}

func (r *rig) start() {
	var err error
	r.watch, err = monitor.Start(r.Context(), r.store, monitor.Config{
		Predicates: []monitor.Predicate{monitor.MutualExclusion("one-writer", "open/{file}/{by}")},
		Monitors:   3,
		OnGap:      func(error) { r.gaps.Add(1) },
		OnViolation: func(v monitor.Violation) {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.seen = append(r.seen, strings.Split(v.Witness.Cut[0].Key, "/")[1])
		},
	})
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) write(key string, value []byte) {
	if err := r.client.Write(r.Context(), kv.Write{Key: key, Value: value}); err != nil {
		r.Fatal(err)
	}
}

func (r *rig) want(files ...string) {
	r.Helper()
	if err := r.watch.Flush(r.Context()); err != nil {
		r.Fatal(err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if slices.Sort(r.seen); !slices.Equal(slices.Compact(r.seen), files) {
		r.Errorf("violations in %v, want %v", r.seen, files)
	}
}

func TestWatchSeesOverlapsButNotHandOvers(t *testing.T) {
	for _, replicas := range []int{1, 3} {
		onRig(t, replicas, func(r *rig) {
			r.write("open/early/ann", []byte("w"))
			r.write("open/early/bob", []byte("w"))
			r.start()
			for _, file := range []string{"a", "b", "c", "d", "e"} {
				r.write("open/"+file+"/ann", []byte("w"))
				if file != "b" && file != "e" {
					r.write("open/"+file+"/ann", nil)
				}
				r.write("open/"+file+"/bob", []byte("w")) // and never written again
			}
			r.want("b", "e", "early")
		})
	}
}

func TestWatchSurvivesLossAndOutages(t *testing.T) {
	onRig(t, 3, func(r *rig) {
		fabric := (*store.Cluster)(r.store).Fabric()
		network := fabric.Net.(*transport.Memory)
		r.start()
		network.SetFault(func(from, _ transport.Addr, m transport.Message) []time.Duration {
			if from.Role == transport.RoleNode && fmt.Sprintf("%T", m) == "*monitor.batch" {
				return nil
			}
			return []time.Duration{0}
		})
		r.write("open/a/ann", []byte("w"))
		r.write("open/a/bob", []byte("w"))
		network.SetFault(nil)
		r.want("a")

		network.SetFault(func(transport.Addr, transport.Addr, transport.Message) []time.Duration { return nil })
		time.Sleep(time.Minute)
		network.SetFault(nil)
		r.write("open/b/ann", []byte("w"))
		r.write("open/b/bob", []byte("w"))
		time.Sleep(time.Second)
		if r.want("a", "b"); r.gaps.Load() != 3*3 {
			r.Errorf("%d gaps, want one for each monitor and node", r.gaps.Load())
		}
	})
}

func TestWatchStartsOnAStoreTooLargeForOneBatch(t *testing.T) {
	onRig(t, 3, func(r *rig) {
		for _, file := range []string{"a", "b", "c", "d", "e", "f", "g", "h"} {
			r.write("open/"+file+"/ann", make([]byte, 900_000))
		}
		r.write("open/h/bob", []byte("w"))
		r.start()
		r.want("h")
	})
}
