package snapshot

import (
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2"

	"github.com/mulligan-kv/mulligan/retrolog"
)

// A View is one state of a store, which later writes do not change. It is not safe for
// concurrent use, and must be closed: until then the log keeps the history that it needs. After a swap of the data directory it is made again
// from the log, which fails if it has left the window by then.
type View struct {
	store  *Store
	kept   *Kept // its base; nil means the store's own database
	moment Moment
	want   retrolog.Bound // the writes that it has; zero until it is first made

	// base is nil if a swap has taken it away. The view is then made again, and comes
	// out the same. It changes only under store.users.
	base  pebble.Reader
	patch *patch // nil with base, and if the base is the view
}

// Now returns the moment of the latest state that is final on this replica.
func (s *Store) Now() Moment {
	horizon := s.Mark().Horizon // first, so that At takes in every write below it
	return Moment{At: s.Extent().End.Stamp, Horizon: horizon}
}

// View returns the store at m. The cost of a read follows the writes since m to the keys that it passes, not the size of the
// store. The error wraps [retrolog.ErrOutsideWindow] if m is too long ago.
func (s *Store) View(m Moment) (*View, error) { return s.view(nil, m) }

// Open returns the snapshot kept under name.
func (s *Store) Open(name string) (*View, error) {
	k, err := s.find(name)
	if err != nil {
		return nil, err
	}
	return s.view(&k, k.Moment)
}

// Roll returns the store at m, reached by rolling the snapshot kept under name forwards
// or backwards. Both must be in the window, which an adopted snapshot never is.
// [View.Changes] tells the difference.
func (s *Store) Roll(name string, m Moment) (*View, error) {
	k, err := s.find(name)
	if err != nil {
		return nil, err
	}
	return s.view(&k, m)
}

func (s *Store) view(kept *Kept, m Moment) (*View, error) {
	switch err := s.checkHorizon(m); {
	case kept != nil && kept.Moment == m: // it needs nothing from the log
	case kept != nil && kept.Adopted:
		return nil, fmt.Errorf("%w: snapshot %q was copied from other replicas, and shows only its own moment", retrolog.ErrOutsideWindow, kept.Name)
	case err != nil:
		return nil, err
	}
	v := &View{store: s, kept: kept, moment: m}
	if err := v.build(); err != nil {
		return nil, errors.Join(err, v.Close())
	}
	return v, nil
}

// checkHorizon returns an error if the store may yet lack some of m's tasks.
func (s *Store) checkHorizon(m Moment) error {
	if horizon := s.Mark().Horizon; !m.AsSeen && m.Horizon.After(horizon) {
		return fmt.Errorf("this replica has reached the horizon %v, not yet %v", horizon, m.Horizon)
	}
	return nil
}

func (v *View) build() error {
	s := v.store
	if err := s.Sync(); err != nil {
		return err
	}
	s.users.Lock()
	defer s.users.Unlock()
	base, err := v.pin()
	if err != nil || v.kept != nil && v.kept.Moment == v.moment {
		return err
	}
	if v.want == (retrolog.Bound{}) {
		v.want = v.moment.bound(max(s.logged(), base.Index))
	}
	v.patch, err = s.patch(base, v.want)
	return err
}

// pin takes hold of the view's base, and returns which writes it has. The caller holds store.users.
func (v *View) pin() (has retrolog.Bound, err error) {
	s := v.store
	if s.db == nil {
		return has, ErrClosed
	}
	if v.kept != nil {
		if k, err := s.find(v.kept.Name); err != nil {
			return has, err
		} else if !k.Same(*v.kept) || k.Index != v.kept.Index {
			return has, fmt.Errorf("%w: snapshot %q has been replaced", ErrName, k.Name)
		}
		db, err := openDatabase(s.keptDir(v.kept.Name), retrolog.Options{ReadOnly: true}, true)
		if err != nil {
			return has, err
		}
		v.base, s.views[v] = db, struct{}{}
		return v.kept.bound(v.kept.Index), nil
	}
	v.base, s.views[v] = s.db.NewSnapshot(), struct{}{}
	applied, err := appliedIndex(v.base)
	return present.bound(applied), err
}

// use calls f with a base that stays until f returns.
func (v *View) use(f func() error) error {
	for {
		v.store.users.RLock()
		if v.base != nil {
			defer v.store.users.RUnlock()
			return f()
		}
		v.store.users.RUnlock()
		if err := v.build(); err != nil {
			return errors.Join(err, v.Close())
		}
	}
}

// revisions is [patch.revisions], of which a view that has no patch has none.
func (v *View) revisions(span retrolog.Span, visit func(key string, r *revision) (more bool, _ error)) error {
	if v.patch == nil {
		return nil
	}
	return v.patch.revisions(span, visit)
}

// Get returns the versions of key.
func (v *View) Get(key string) (versions retrolog.Versions, err error) {
	err = v.use(func() (err error) {
		var r *revision
		if v.patch != nil {
			r, err = v.patch.revision(key)
		}
		if err == nil {
			versions, err = r.apply(v.base, key)
		}
		return err
	})
	return versions, err
}

// Scan calls visit, in key order, with each key from start on, until it returns false.
// A swap waits for it, so visit should be quick and must not call the store.
func (v *View) Scan(start string, visit func(key string, versions retrolog.Versions) bool) error {
	return v.Walk(retrolog.Span{Start: start}, visit)
}

// Walk is [View.Scan] for any span.
func (v *View) Walk(span retrolog.Span, visit func(key string, versions retrolog.Versions) bool) error {
	return v.use(func() error {
		base, err := newCursor(v.base, span)
		if err != nil {
			return err
		}
		more := true
		err = v.revisions(span, func(key string, r *revision) (bool, error) {
			more = visitThrough(base, key, r, visit)
			return more, nil
		})
		if more && err == nil {
			base.visitWhile(anyKey, visit)
		}
		return errors.Join(err, base.close())
	})
}

// visitThrough visits the base's keys before key, and then key as r revises it. It returns false if the scan is to end.
func visitThrough(base *cursor, key string, r *revision, visit func(string, retrolog.Versions) bool) bool {
	earlier := func(next []byte) bool { return string(next) != key && (string(next) > key) == base.reverse }
	if !base.visitWhile(earlier, visit) {
		return false
	}
	var old row
	if base.valid() && string(base.key()) == key {
		var ok bool
		if old, ok = base.take(); !ok {
			return false
		}
	}
	versions := r.over(old.versions)
	return len(versions) == 0 || visit(key, versions)
}

// Changes calls visit, in key order, with each key in which the view differs from its
// base: the snapshot that it was rolled from, or else the store as it stood when the
// view was last made. It reads no other key. The rules for visit are those of Scan.
func (v *View) Changes(visit func(key string, base, view retrolog.Versions) bool) error {
	return v.use(func() error {
		return v.revisions(retrolog.Span{}, func(key string, r *revision) (bool, error) {
			base, err := get(v.base, key)
			if err != nil {
				return false, err
			}
			view := r.over(base)
			return view.Same(base) || visit(key, base, view), nil
		})
	})
}

// Close frees what the view holds.
func (v *View) Close() error {
	v.store.users.Lock()
	defer v.store.users.Unlock()
	return v.unpin()
}

func (v *View) unpin() (err error) {
	if v.base != nil {
		err, v.base = v.base.Close(), nil
		delete(v.store.views, v)
	}
	if v.patch != nil {
		err, v.patch = errors.Join(err, v.patch.close()), nil
	}
	return err
}

// drain takes their bases from the views that match. The caller holds s.users, and so
// has waited for every read in progress.
func (s *Store) drain(match func(*View) bool) (err error) {
	for v := range s.views {
		if match(v) {
			err = errors.Join(err, v.unpin())
		}
	}
	return err
}
