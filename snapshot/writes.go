package snapshot

import (
	"bytes"
	"cmp"
	"math"
	"slices"
	"strings"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A Write is what one key was given at one stamp. Value is nil for a deletion, and a delta's is its result.
type Write struct {
	Stamp hlc.Stamp
	Key   string
	Value []byte
}

// Compare orders writes by stamp, and then by key.
func (w Write) Compare(other Write) int {
	return cmp.Or(w.Stamp.Compare(other.Stamp), strings.Compare(w.Key, other.Key))
}

// Writes returns, in order, the writes that the committed moment m has after a stamp, if they are wanted. They lead
// from the one state to the other. It reads the log's tail once, and holds in memory only what is wanted. The error wraps
// [retrolog.ErrOutsideWindow] if after is too long ago.
func (s *Store) Writes(after hlc.Stamp, m Moment, wanted func(key string, stamp hlc.Stamp) bool) ([]Write, error) {
	if err := cmp.Or(s.checkHorizon(m), s.Sync()); err != nil {
		return nil, err
	}
	entries := s.logged()
	start, end := Moment{At: after, Horizon: hlc.Min(after, m.Horizon)}.bound(entries), m.bound(entries)
	logged, err := s.survivors(start, end, wanted)
	if err != nil {
		return nil, err
	}
	// A delta is logged again as its result, which is then the one to keep.
	slices.SortStableFunc(logged, func(a, b loggedWrite) int { return a.Compare(b.Write) })
	var writes []Write
	var deltas patch // made only for a read-only store that is recovering, which cannot log results
	for i, w := range logged {
		if i+1 < len(logged) && logged[i+1].Compare(w.Write) == 0 {
			continue
		}
		if w.delta && deltas == nil {
			if deltas, err = s.draft(start, end); err != nil {
				return nil, err
			}
		}
		if w.delta {
			w.Value = deltas[w.Key].resultOf(w.Stamp)
		}
		writes = append(writes, w.Write)
	}
	return writes, nil
}

type loggedWrite struct {
	Write
	tentative, delta bool
}

// survivors returns, in order of arrival, the wanted writes that are stamped after start, are behind end, and were not undone.
func (s *Store) survivors(start, end retrolog.Bound, wanted func(key string, stamp hlc.Stamp) bool) (writes []loggedWrite, _ error) {
	s.history.RLock()
	defer s.history.RUnlock()
	tail, err := s.log.Locate(start)
	if err != nil {
		return nil, err
	}
	undone := s.unloggedUndos(end)
	err = s.log.Scan(tail.From, math.MaxUint64, func(index uint64, e retrolog.Entry) error {
		switch event := e.Event.(type) {
		case *retrolog.Write:
			for _, c := range event.Changes {
				if v := c.Version; v.Stamp.After(start.Stamp) && end.Includes(index, e.At, v.Stamp, event.Tentative) && wanted(c.Key, v.Stamp) {
					writes = append(writes, loggedWrite{Write{v.Stamp, c.Key, bytes.Clone(v.Value)}, event.Tentative, v.Delta})
				}
			}
		case *retrolog.Undo:
			undone.add(event)
		}
		return nil
	})
	return slices.DeleteFunc(writes, func(w loggedWrite) bool { return w.tentative && undone.cover(w.Stamp) }), err
}

// resultOf returns what a delta that the revision still has pending amounts to.
func (r *revision) resultOf(delta hlc.Stamp) []byte {
	f := r.pending.folding()
	for i := 0; i < len(r.pending.open) && !r.pending.open[i].Stamp.After(delta); i++ {
		f.take(&r.pending.open[i])
	}
	return f.value.Bytes()
}
