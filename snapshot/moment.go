package snapshot

import (
	"math"
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A Moment picks one state out of a store's history.
type Moment struct {
	// At: the state has the final writes stamped up to here.
	At hlc.Stamp `json:"at"`
	// Horizon: it has the surviving tentative writes stamped up to both. Replicas that
	// have all reached Horizon agree on the state, and it splits no write.
	Horizon hlc.Stamp `json:"horizon"`
	// AsSeen asks instead for what this replica showed at At.Time by its own clock,
	// with the writes that were undone only later.
	AsSeen bool `json:"as_seen,omitempty"`
}

var endOfTime = hlc.EndOf(math.MaxInt64)

// present is the store as it stands, tentative writes included.
var present = Moment{At: endOfTime, AsSeen: true}

// bound returns the writes that belong to m, short of undos, among the first entries.
func (m Moment) bound(entries uint64) retrolog.Bound {
	if m.AsSeen {
		return retrolog.Bound{Position: retrolog.Position{Stamp: endOfTime, At: m.At.Time}, Index: entries, Horizon: endOfTime}
	}
	return retrolog.Bound{Position: retrolog.Position{Stamp: m.At, At: endOfTime.Time}, Index: entries, Horizon: m.Horizon}
}

// undos are the undos that count at some moment.
type undos struct {
	stamps map[hlc.Stamp]struct{}
	fences []retrolog.Fence
}

func (u *undos) add(undo *retrolog.Undo) {
	if u.stamps == nil {
		u.stamps = map[hlc.Stamp]struct{}{}
	}
	for _, s := range undo.Stamps {
		u.stamps[s] = struct{}{}
	}
	u.fences = append(u.fences, undo.Fences...)
}

func (u *undos) cover(s hlc.Stamp) bool {
	_, listed := u.stamps[s]
	return listed || slices.ContainsFunc(u.fences, func(f retrolog.Fence) bool { return f.Covers(s) })
}

// A patch has the keys in which one state may differ from another, its base.
type patch map[string]*revision

type revision struct {
	versions retrolog.Versions
	// whole says that nothing is missing. Otherwise the key has not changed since the
	// window began, and what the base has for it must be added.
	whole   bool
	pending *slot // see take
}

func (r *revision) over(base retrolog.Versions) retrolog.Versions {
	if r.whole {
		return r.versions
	}
	return base.Merge(r.versions)
}

// patch returns what turns the state that has the writes behind base into the one that
// has those behind want.
func (s *Store) patch(base, want retrolog.Bound) (patch, error) {
	p, err := s.draft(base, want)
	for _, r := range p {
		r.finish()
	}
	return p, err
}

// draft returns that patch with its deltas still pending. It reads the tail of the log
// twice, so as to hold in memory only the keys that differ.
func (s *Store) draft(base, want retrolog.Bound) (patch, error) {
	s.history.RLock()
	defer s.history.RUnlock()
	tail, err := s.log.Locate(base.Meet(want))
	if err != nil {
		return nil, err
	}
	// Read to the log's end, not the bounds': a file enters Pebble before the record of how
	// far Pebble has got, so the base may hold more than it admits to.
	const through = math.MaxUint64
	p, undone := patch{}, s.unloggedUndos(want)
	err = s.log.Scan(tail.From, through, func(index uint64, e retrolog.Entry) error {
		switch event := e.Event.(type) {
		case *retrolog.Write:
			for _, c := range event.Changes {
				if p[c.Key] == nil && !tail.Settled.Includes(index, e.At, c.Version.Stamp, event.Tentative) {
					p[c.Key] = &revision{}
				}
			}
		case *retrolog.Undo:
			if e.At <= want.At && index <= want.Index {
				undone.add(event)
			}
		}
		return nil
	})
	if err != nil || len(p) == 0 {
		return p, err
	}
	err = s.log.Scan(tail.From, through, func(index uint64, e retrolog.Entry) error {
		w, ok := e.Event.(*retrolog.Write)
		for i := 0; ok && i < len(w.Changes); i++ {
			c := &w.Changes[i]
			r := p[c.Key]
			if r == nil {
				continue
			}
			if !r.whole {
				r.versions, r.whole = r.versions.Merge(c.Base), e.At > tail.Whole
			}
			if stamp := c.Version.Stamp; want.Includes(index, e.At, stamp, w.Tentative) && (!w.Tentative || !undone.cover(stamp)) {
				r.take(c.Version, w.Tentative)
			}
		}
		return nil
	})
	return p, err
}

// unloggedUndos returns those that a read-only store has been told of but cannot log.
func (s *Store) unloggedUndos(want retrolog.Bound) (u undos) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if want.At == endOfTime.Time {
		for i := range s.unlogged {
			u.add(&s.unlogged[i])
		}
	}
	return u
}

// rows returns what must be written to base for it to hold the patched state.
func (p patch) rows(base *database) (rows []row, err error) {
	for key, r := range p {
		var old retrolog.Versions
		if !r.whole {
			if old, err = get(base, key); err != nil {
				return nil, err
			}
		}
		rows = append(rows, row{key, r.over(old)})
	}
	return rows, nil
}
