package inspect

import (
	"strings"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime"
	"github.com/mulligan-kv/mulligan/snapshot"
)

func stampOf(ms, client int) hlc.Stamp {
	return hlc.Stamp{Time: hlc.Time(ms) * hlc.Time(time.Millisecond), Origin: hlc.Origin(client)}
}

// undoing returns the rollback of one attempt, which wrote key.
func undoing(id uint64, stamp hlc.Stamp, key string, w monitor.Witness) runtime.Rollback {
	client := int(stamp.Origin)
	return runtime.Rollback{
		ID: id, Strategy: runtime.Selective, Keys: 1, AffectedClients: []int{client},
		Violations: []monitor.Violation{{Predicate: "p", Blamed: []hlc.Stamp{stamp}, Witness: w}},
		Undone:     []runtime.UndoneAttempt{{Stamp: stamp, Client: client, Task: int(id), Keys: []string{key}}},
	}
}

func TestStories(t *testing.T) {
	missed, first, second := stampOf(9, 1), stampOf(50, 4), stampOf(70, 2)
	readUndone := func(key string, version hlc.Stamp) monitor.Witness {
		return monitor.Witness{Stale: &monitor.StaleRead{Read: monitor.Read{Key: key, Version: version}, Undone: true}}
	}
	journal := []runtime.Rollback{
		undoing(1, first, "b", monitor.Witness{Stale: &monitor.StaleRead{Read: monitor.Read{Key: "a", Node: 2}, Missed: missed}}),
		undoing(2, stampOf(60, 5), "x", monitor.Witness{Cut: []monitor.Holding{{Key: "x", Value: "\x1b", Stamp: stampOf(60, 5), Node: 1}}}),
		undoing(3, second, "c", readUndone("b", first)),
		undoing(4, stampOf(80, 3), "d", readUndone("c", second)),
		{ID: 5, Predicate: "lease-expired", Strategy: runtime.Global, Keys: 7},
	}
	history := map[string][]kv.Revision{
		"a": {{Stamp: missed, Value: []byte("3")}},
		"b": {
			{Stamp: stampOf(1, 0), Value: []byte("old")},
			{Stamp: stampOf(2, 0), Value: []byte("lost"), Fate: snapshot.Undone},
			{Stamp: first, Value: []byte("new"), Fate: snapshot.Undone},
			{Stamp: stampOf(99, 4), Value: []byte("retried")},
		},
	}
	for name, c := range map[string]struct {
		id      uint64
		trimmed bool
		want    []string
	}{
		"a chain of dependents": {id: 1, want: []string{
			"client 4 read a as absent on node 2; client 1 had written 3 there 41ms before",
			"1 key went back, and 2 more in the later rollbacks", "2 attempts depended on it", "3 4 c client 2 rollback 4", "b new old rollback 1", "c (reached no node) absent rollback 3",
		}},
		"history that is gone": {id: 1, trimmed: true, want: []string{"client 1 had written there 41ms", "b (left the window) (left the window)"}},
		"a predicate":          {id: 2, want: []string{"client 5 broke p", `x "\x1b" on node 1 client 5`, "No other attempt depended"}},
		"an inherited fault":   {id: 3, want: []string{"read b as new on node 0; client 4 had written that, and rollback 1 undid it", "1 attempt depended"}},
		"no violation":         {id: 5, want: []string{"silent for longer than its lease", "7 keys", "not recorded"}},
	} {
		t.Run(name, func(t *testing.T) {
			values := &History{fetch: func(key string) ([]kv.Revision, error) { return history[key], nil }, known: map[string][]kv.Revision{}}
			if c.trimmed {
				values.from, values.fetch = stampOf(100, 0), func(string) ([]kv.Revision, error) { return nil, nil }
			}
			cascade, err := Trace(render.Infallible(journal), c.id)
			if err != nil {
				t.Fatal(err)
			}
			var told strings.Builder
			out := render.NewOutput(&told, false)
			if err := out.Finish(Tell(out, cascade, values)); err != nil {
				t.Fatal(err)
			}
			for _, want := range c.want {
				if !strings.Contains(strings.Join(strings.Fields(told.String()), " "), want) {
					t.Errorf("no %q in:\n%s", want, &told)
				}
			}
		})
	}
}

func TestAReadIsDatedByItsNode(t *testing.T) {
	read, missed, at := stampOf(1, 1), stampOf(2, 2), func(ms int) monitor.Instant { return monitor.Instant(stampOf(ms, 0).Time) }
	values := &History{known: map[string][]kv.Revision{"a": {
		{Stamp: read, Arrived: map[int]time.Time{1: stampOf(10, 0).Time.Wall()}},
		{Stamp: missed, Arrived: map[int]time.Time{1: stampOf(20, 0).Time.Wall()}},
	}}}
	for asked, want := range map[int]monitor.Instant{5: at(10), 15: at(15), 25: at(20) - 1} {
		stale := &monitor.StaleRead{Read: monitor.Read{Key: "a", Version: read, Node: 1, At: at(asked)}, Missed: missed}
		c, err := Trace(render.Infallible([]runtime.Rollback{undoing(1, stampOf(50, 4), "b", monitor.Witness{Stale: stale})}), 1)
		if err != nil || values.DateReads(c) != nil || stale.At != want {
			t.Errorf("a read asked for at %d ms is dated %v, want %v (%v)", asked, stale.At, want, err)
		}
	}
}
