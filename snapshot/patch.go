package snapshot

import (
	"cmp"
	"iter"

	"github.com/cockroachdb/pebble/v2"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A patch turns one state of the store, its base, into another. It works out one key at a time from the log, and so takes
// little memory however far apart the states are. It must be closed.
type patch struct {
	log      *retrolog.Reader
	want     retrolog.Bound // the writes that the other state has
	unlogged undos
}

// patch returns what turns the state that has the writes behind base into the one that has those behind want. It reads to
// the log's end, not the bounds': a file enters Pebble before the record of how far Pebble has got, so the base may hold more
// than it admits to.
func (s *Store) patch(base, want retrolog.Bound) (*patch, error) {
	log, err := s.log.Read(base.Meet(want))
	if err != nil {
		return nil, err
	}
	return &patch{log: log, want: want, unlogged: s.unloggedUndos(want)}, nil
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

func (p *patch) close() error { return p.log.Close() }

// undone reports whether the tentative write that was logged at index is undone in the wanted state.
func (p *patch) undone(index uint64, stamp hlc.Stamp) (bool, error) {
	if p.unlogged.cover(stamp) {
		return true, nil
	}
	return p.log.Undone(index, stamp, p.want)
}

// has reports whether the wanted state has a change.
func (p *patch) has(c retrolog.Logged) (bool, error) {
	if !c.Behind(p.want) || !c.Tentative {
		return c.Behind(p.want), nil
	}
	undone, err := p.undone(c.Index, c.Stamp)
	return !undone, err
}

// A revision is what the log says of one key in the wanted state.
type revision struct {
	versions retrolog.Versions
	// whole says that nothing is missing. Otherwise the key has not changed since the
	// window began, and what the base has for it must be added.
	whole   bool
	pending *slot // see take
}

// over returns the key's versions in the wanted state. A nil revision leaves them as the base has them.
func (r *revision) over(base retrolog.Versions) retrolog.Versions {
	if r == nil {
		return base
	}
	r.finish()
	if r.whole {
		return r.versions
	}
	return base.Merge(r.versions)
}

// apply is over for a base that is read only if it is needed.
func (r *revision) apply(base pebble.Reader, key string) (retrolog.Versions, error) {
	if r != nil && r.whole {
		return r.over(nil), nil
	}
	versions, err := get(base, key)
	return r.over(versions), err
}

// revise returns the revision that a key's changes make, or nil if both states have them all.
func (p *patch) revise(changes iter.Seq[retrolog.Logged]) (*revision, error) {
	r, differs := &revision{}, false
	for c := range changes {
		differs = differs || !c.Behind(p.log.Settled)
		if err := p.consider(r, c); err != nil {
			return nil, err
		}
	}
	if !differs {
		return nil, nil
	}
	return r, nil
}

// consider adds one change to r. It reads the change only if the wanted state has it, or r needs its Base.
func (p *patch) consider(r *revision, c retrolog.Logged) error {
	wanted, err := p.has(c)
	if err != nil {
		return err
	}
	var change retrolog.Change
	if wanted || !r.whole && c.HasBase {
		if change, err = p.log.Change(c); err != nil {
			return err
		}
	}
	if !r.whole {
		r.versions, r.whole = r.versions.Merge(change.Base), c.At > p.log.Whole
	}
	if wanted {
		r.take(change.Version, c.Tentative)
	}
	return nil
}

// revision returns that of one key, or nil.
func (p *patch) revision(key string) (r *revision, failed error) {
	err := p.log.Key(key, func(_ string, changes iter.Seq[retrolog.Logged]) bool {
		r, failed = p.revise(changes)
		return false
	})
	return r, cmp.Or(failed, err)
}

// revisions calls visit with the revision of each key of span that may differ, until visit returns false or an error.
func (p *patch) revisions(span retrolog.Span, visit func(key string, r *revision) (more bool, _ error)) (failed error) {
	err := p.log.Keys(span, func(key string, changes iter.Seq[retrolog.Logged]) bool {
		var r *revision
		r, failed = p.revise(changes)
		more := true
		if r != nil {
			more, failed = visit(key, r)
		}
		return more && failed == nil
	})
	return cmp.Or(failed, err)
}

// patchDatabase changes db, which has the writes behind has, so that it has those behind want.
func (s *Store) patchDatabase(db *database, has, want retrolog.Bound) error {
	p, err := s.patch(has, want)
	if err != nil {
		return err
	}
	var piece rowBuffer
	store := func() error { return db.rewrite(piece.take(), want.Index, s.opts.IngestKeys) }
	err = p.revisions(retrolog.Span{}, func(key string, r *revision) (bool, error) {
		versions, err := r.apply(db, key)
		piece.add(row{key, versions})
		if err == nil && piece.full() {
			err = store()
		}
		return true, err
	})
	if err == nil {
		err = store()
	}
	return cmp.Or(err, p.close())
}
