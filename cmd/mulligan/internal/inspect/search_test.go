package inspect

import (
	"iter"
	"slices"
	"testing"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime"
	"github.com/mulligan-kv/mulligan/snapshot"
)

func TestRollbacksAreFoundByKeyAndTask(t *testing.T) {
	fences := []retrolog.Fence{{Last: 9, After: stampOf(15, 0)}}
	journal := []runtime.Rollback{
		undoing(1, stampOf(10, 1), "a", monitor.Witness{Stale: &monitor.StaleRead{Read: monitor.Read{Key: "b"}}}),
		undoing(2, stampOf(20, 1), "b", monitor.Witness{Cut: []monitor.Holding{{Key: "c"}}}),
		{ID: 3, Fences: fences},
		{ID: 4, Fences: fences},
	}
	journal[1].Undone[0].TaskName = "alice"
	all := render.Infallible(journal)
	undoneAt := func(ms int) []kv.Revision { return []kv.Revision{{Stamp: stampOf(ms, 1), Fate: snapshot.Undone}} }
	for name, c := range map[string]struct {
		found iter.Seq2[runtime.Rollback, error]
		want  []uint64
	}{
		"read, then written and fenced too": {OfKey(all, "b", undoneAt(20)), []uint64{1, 2}},
		"in a cut":                          {OfKey(all, "c", nil), []uint64{2}},
		"only fenced":                       {OfKey(all, "d", undoneAt(30)), []uint64{3}},
		"a task's number":                   {OfTask(all, "1"), []uint64{1}},
		"a task's name":                     {OfTask(all, "alice"), []uint64{2}},
		"a named task's number":             {OfTask(all, "2"), nil},
	} {
		var got []uint64
		for r, err := range c.found {
			if err != nil {
				t.Fatal(err)
			}
			got = append(got, r.ID)
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}
