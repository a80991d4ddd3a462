package snapshot

import (
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// Feed returns a page of the store's feed: the wanted writes that have committed after one stamp and through another, in order.
// The page has those that follow last, until they fill about so many bytes. The horizon must have passed through.
//
// A late write comes at its place (see [retrolog.Write]), so the feed up to a stamp never changes once the horizon has passed
// that. The last second or two come from memory, once the store has been asked for that long. The error wraps [retrolog.ErrOutsideWindow] if after is too long ago.
func (s *Store) Feed(last Write, bytes int, after, through hlc.Stamp, wanted func(key string) bool) (_ []Write, more bool, _ error) {
	if writes, more, found := s.recentFeed(last, bytes, after, through, wanted); found {
		return writes, more, nil
	}
	return s.pageOfWrites(last, bytes, after, Moment{At: through, Horizon: through}, func(c retrolog.Change, logged retrolog.Logged) (Write, bool) {
		return placed(c, logged.Place), wanted(c.Key)
	})
}

// placed returns a final change as the feed has it.
func placed(c retrolog.Change, place hlc.Stamp) Write {
	w := Write{Stamp: c.Version.Stamp, Key: c.Key, Value: c.Version.Value}
	if !place.IsZero() {
		w.Stamp, w.Late = place, c.Version.Stamp
	}
	return w
}

func (s *Store) recentFeed(last Write, bytes int, after, through hlc.Stamp, wanted func(key string) bool) (writes []Write, more, found bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := &s.tail
	if t.wantedFor == 0 {
		t.after = hlc.Max(s.ledger.mark.Horizon, s.log.Extent().End.Stamp)
	}
	t.wantedFor = idleGenerations
	if after.Before(t.after) || through.After(s.ledger.mark.Horizon) {
		return nil, false, false
	}
	for _, w := range t.writes[t.firstAfter(hlc.Max(after, last.Stamp.Prev())):t.firstAfter(hlc.Max(after, through))] {
		if w.Compare(last) <= 0 || !wanted(w.Key) {
			continue
		}
		if bytes <= 0 {
			return writes, true, true
		}
		writes, bytes = append(writes, w), bytes-w.size()
	}
	return writes, false, true
}

// A tail is the end of the feed. Like recent, it is kept only while someone reads it. Its zero value is ready for use.
type tail struct {
	// It has all of the feed that is final after this stamp, in order.
	after  hlc.Stamp
	writes []Write
	bytes  int

	wantedFor int       // how many more generations
	ripe      hlc.Stamp // the horizon when this generation began
}

// tailBytes is about the most that a tail holds.
const tailBytes = 32 << 20

// add takes in some writes that have just become final.
func (t *tail) add(writes []Write) {
	slices.SortFunc(writes, Write.Compare)
	writes = slices.CompactFunc(writes, func(v, w Write) bool { return v.Compare(w) == 0 })
	writes = slices.DeleteFunc(writes, func(w Write) bool {
		_, repeated := slices.BinarySearchFunc(t.writes, w, Write.Compare) // a key forgets a version that has been replaced
		return repeated || !w.Stamp.After(t.after)
	})
	t.writes = merge(t.writes, writes, Write.Compare)
	for _, w := range writes {
		t.bytes += w.size()
	}
	for t.bytes > tailBytes {
		t.drop(t.writes[len(t.writes)/2].Stamp)
	}
}

func (t *tail) firstAfter(stamp hlc.Stamp) int {
	i, _ := slices.BinarySearchFunc(t.writes, stamp, func(w Write, stamp hlc.Stamp) int {
		if w.Stamp.After(stamp) {
			return 1
		}
		return -1
	})
	return i
}

// drop forgets the writes up to stamp.
func (t *tail) drop(stamp hlc.Stamp) {
	n := t.firstAfter(stamp)
	for _, w := range t.writes[:n] {
		t.bytes -= w.size()
	}
	t.writes, t.after = slices.Delete(t.writes, 0, n), hlc.Max(t.after, stamp)
}

// age begins a new generation.
func (t *tail) age(horizon hlc.Stamp) {
	t.drop(t.ripe)
	t.ripe = horizon
	t.wantedFor = max(0, t.wantedFor-1)
	if t.wantedFor == 0 {
		*t = tail{}
	}
}
