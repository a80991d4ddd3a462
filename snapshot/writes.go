package snapshot

import (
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
	// Late is set only by [Store.Feed]. It is the write's own stamp, if Stamp is the place that it got for coming late.
	Late hlc.Stamp
}

// Written returns the stamp that the write's writer gave it.
func (w Write) Written() hlc.Stamp { return cmp.Or(w.Late, w.Stamp) }

func (w Write) size() int { return len(w.Key) + len(w.Value) + versionOverhead }

// Compare orders writes by stamp, then by the stamp that they were written with, and then by key.
func (w Write) Compare(other Write) int {
	return cmp.Or(w.Stamp.Compare(other.Stamp), w.Written().Compare(other.Written()), strings.Compare(w.Key, other.Key))
}

// Writes returns, in order, the writes that the committed moment m has after a stamp, if they are wanted. They lead
// from the one state to the other. It holds them all in memory; see [Store.WritesAfter]. The error wraps
// [retrolog.ErrOutsideWindow] if after is too long ago.
func (s *Store) Writes(after hlc.Stamp, m Moment, wanted func(key string, stamp hlc.Stamp) bool) ([]Write, error) {
	writes, _, err := s.WritesAfter(Write{}, math.MaxInt/2, after, m, wanted)
	return writes, err
}

// WritesAfter returns a page of what [Store.Writes] does: those that follow last, until they fill about so many bytes.
// It reads only the parts of the log that have stamps among the page's.
func (s *Store) WritesAfter(last Write, bytes int, after hlc.Stamp, m Moment, wanted func(key string, stamp hlc.Stamp) bool) (_ []Write, more bool, _ error) {
	return s.pageOfWrites(last, bytes, after, m, func(c retrolog.Change, _ retrolog.Logged) (Write, bool) {
		return Write{Stamp: c.Version.Stamp, Key: c.Key, Value: c.Version.Value}, wanted(c.Key, c.Version.Stamp)
	})
}

// A selector returns a logged change as a page is to have it, and whether it is wanted.
type selector func(retrolog.Change, retrolog.Logged) (_ Write, wanted bool)

func (s *Store) pageOfWrites(last Write, bytes int, after hlc.Stamp, m Moment, selected selector) (_ []Write, more bool, err error) {
	if err := cmp.Or(s.checkHorizon(m), s.Sync()); err != nil {
		return nil, false, err
	}
	entries := s.logged()
	p, err := s.patch(Moment{At: after, Horizon: hlc.Min(after, m.Horizon)}.bound(entries), m.bound(entries))
	if err != nil {
		return nil, false, err
	}
	defer func() { err = cmp.Or(err, p.close()) }()

	page := writePage{room: bytes, highest: p.want.Stamp}
	err = p.log.Stamped(hlc.Max(after, last.Stamp), func() hlc.Stamp { return page.highest }, func(index uint64, e retrolog.Entry) error {
		return p.survivors(index, e, func(c retrolog.Change, logged retrolog.Logged) {
			w, wanted := selected(c, logged)
			if wanted && w.Stamp.After(after) && !w.Stamp.After(m.At) && w.Compare(last) > 0 {
				page.add(loggedWrite{w, c.Version.Delta})
			}
		})
	})
	if err != nil {
		return nil, false, err
	}
	page.cut()
	writes, err := p.withResults(page.writes)
	return writes, page.overflowed, err
}

// survivors calls visit with each of an entry's changes that the wanted state has.
func (p *patch) survivors(index uint64, e retrolog.Entry, visit func(retrolog.Change, retrolog.Logged)) error {
	changes, logged := e.Changes(index)
	for _, c := range changes {
		logged.Stamp = c.Version.Stamp
		survives, err := p.has(logged)
		if err != nil {
			return err
		}
		if survives {
			visit(c, logged)
		}
	}
	return nil
}

// withResults gives each delta its result. Only a read-only store that is recovering has deltas left, since it cannot log their results.
func (p *patch) withResults(logged []loggedWrite) (writes []Write, err error) {
	revisions := map[string]*revision{}
	for _, w := range logged {
		if w.delta && revisions[w.Key] == nil {
			if revisions[w.Key], err = p.revision(w.Key); err != nil {
				return nil, err
			}
		}
		if w.delta {
			w.Value = revisions[w.Key].resultOf(w.Stamp)
		}
		writes = append(writes, w.Write)
	}
	return writes, nil
}

type loggedWrite struct {
	Write
	delta bool
}

// A writePage keeps the first writes, in order, among those that it is given in any order.
type writePage struct {
	writes     []loggedWrite
	size, room int
	// Once it has overflowed, it has no room for any write after its last, whose stamp is highest.
	overflowed bool
	last       Write
	highest    hlc.Stamp
}

func (p *writePage) add(w loggedWrite) {
	if p.overflowed && w.Compare(p.last) > 0 {
		return
	}
	p.writes = append(p.writes, w)
	p.size += w.size()
	if p.size > p.room+p.room/2 {
		p.cut()
	}
}

// cut sorts the writes, and drops those that do not fit. Of a write that was logged twice it keeps the later entry, which for a
// delta is its result.
func (p *writePage) cut() {
	slices.SortStableFunc(p.writes, func(a, b loggedWrite) int { return a.Compare(b.Write) })
	all := p.writes
	p.writes, p.size = all[:0], 0
	for i, w := range all {
		if i+1 < len(all) && all[i+1].Compare(w.Write) == 0 {
			continue
		}
		if p.size >= p.room {
			p.last = p.writes[len(p.writes)-1].Write
			p.overflowed, p.highest = true, p.last.Stamp
			break
		}
		p.writes = append(p.writes, w)
		p.size += w.size()
	}
	clear(all[len(p.writes):])
}

// resultOf returns what a delta that the revision still has pending amounts to.
func (r *revision) resultOf(delta hlc.Stamp) []byte {
	f := r.pending.folding()
	for i := 0; i < len(r.pending.open) && !r.pending.open[i].Stamp.After(delta); i++ {
		f.take(&r.pending.open[i])
	}
	return f.value.Bytes()
}
