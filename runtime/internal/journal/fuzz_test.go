package journal

import (
	"errors"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

type mapBackend map[string][]byte

func (m mapBackend) scan(from, to string, visit func([]byte) bool) error {
	for _, key := range slices.Sorted(maps.Keys(m)) {
		if from <= key && key < to && !visit(m[key]) {
			break
		}
	}
	return nil
}

func (m mapBackend) commit(puts []put, from, to string) error {
	maps.DeleteFunc(m, func(key string, _ []byte) bool { return from <= key && key < to })
	for _, p := range puts {
		m[p.key] = p.value
	}
	return nil
}

func (mapBackend) troubles() []string       { return nil }
func (mapBackend) Deposed() <-chan struct{} { return nil }
func (mapBackend) Close() error             { return nil }

// FuzzLoad puts its input in place of one record of a journal. That is either refused as damaged, or can be carried on from.
func FuzzLoad(f *testing.F) {
	sound, at := mapBackend{}, hlc.Stamp{Time: 9, Origin: 1}
	s := State{Horizon: at, Rollbacks: 1}
	s.EndEpoch(protocol.EpochEnd{Horizon: at})
	s.Expel([]hlc.Origin{1}, protocol.EpochEnd{Horizon: at, Rollback: 1})
	r := Rollback{
		ID: 1, TViolate: at, Violations: []monitor.Violation{{}}, Undone: []UndoneAttempt{{Keys: []string{"\xff"}}}, Swaps: []NodeSwap{{}},
		Order: wire.Rollback{Undo: retrolog.Undo{Stamps: []hlc.Stamp{at}}},
	}
	if err := (&Journal{backend: sound, window: time.Hour}).Write(s, []Rollback{r}); err != nil {
		f.Fatal(err)
	}
	keys := slices.Sorted(maps.Keys(sound))
	for i, key := range keys {
		f.Add(uint8(i), sound[key])
		f.Add(uint8(i), sound[key][1:])
	}
	f.Fuzz(func(t *testing.T, which uint8, record []byte) {
		records := maps.Clone(sound)
		records[keys[int(which)%len(keys)]] = record
		j := &Journal{backend: records, window: time.Hour}
		s, unfinished, err := j.Load()
		if err == nil {
			s.ExpulsionOf(2, at)
			s.EndEpoch(protocol.EpochEnd{Epoch: s.Epoch})
			if err = j.Write(s, unfinished); err == nil {
				_, _, err = j.Load()
			}
		}
		if err != nil && !errors.Is(err, retrolog.ErrCorrupt) {
			t.Error(err)
		}
	})
}
