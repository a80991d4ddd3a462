package sim

import (
	"errors"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/backstage"
	"github.com/mulligan-kv/mulligan/internal/check"
	"github.com/mulligan-kv/mulligan/internal/codec"
	"github.com/mulligan-kv/mulligan/internal/quorum"
	"github.com/mulligan-kv/mulligan/internal/wire"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// observe fills in what each node holds, now and at some times within its window.
func observe(t *testing.T, cluster *runtime.Cluster, r *rand.Rand, h *check.History) {
	fabric := backstage.Fabric(cluster.Store())
	session, archive := fabric.Connect(quorum.Config{}, nil), cluster.Store().Archive()
	defer session.Close()
	defer archive.Close()
	read := func(view *wire.View) []check.State {
		replicas := make([]check.State, fabric.Ring.Nodes())
		for node := range replicas {
			replicas[node] = check.State{}
			_, err := session.Merge(t.Context(), quorum.Only(node), wire.Scan{Start: wire.FirstUserKey, View: view}, func(key string, held []kv.Versions) bool {
				replicas[node][key] = string(held[node].Newest().Value)
				return true
			})
			if errors.Is(err, kv.ErrOutsideWindow) {
				replicas[node] = nil
			} else if err != nil {
				t.Fatal(err)
			}
		}
		return replicas
	}
	h.Holds = func(node int, key string) bool { return fabric.Ring.Replicas(key, fabric.Replicas).Has(node) }
	h.Replicas, h.Done, h.Ended = read(nil), map[int]hlc.Stamp{}, time.Now()

	const done = wire.Reserved + "job/" + jobName + "\x00done/"
	err := session.Scan(t.Context(), done, done, 1, func(key string, versions kv.Versions) bool {
		task, _ := strconv.Atoi(strings.TrimPrefix(key, done))
		h.Done[task] = codec.NewReader(versions.Newest().Value).Stamp()
		return true
	})
	span, spanErr := archive.Span(t.Context())
	if err := errors.Join(err, spanErr); err != nil {
		t.Fatal(err)
	}
	// A process that was killed never heard how its last attempts fared. Either way is right, so
	// long as the other promises hold for what the store says.
	for i := range h.Attempts {
		if a := &h.Attempts[i]; a.Fate == check.FateOpen && h.Done[a.Task] == a.Stamp {
			a.Fate = check.FateCommitted
		} else if a.Fate == check.FateOpen {
			a.Fate = check.FateUndone
		}
	}

	h.Snapshots = map[hlc.Stamp][]check.State{}
	for _, i := range r.Perm(len(h.Attempts)) {
		at := oneOf(r, h.Attempts[i].Stamp, h.Attempts[i].Stamp.Prev())
		if len(h.Snapshots) < 3 && !at.Before(span.From) && !at.After(span.Horizon) {
			h.Snapshots[at] = read(&wire.View{Moment: snapshot.Moment{At: at, Horizon: at}})
		}
	}
}
