package snapshot

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/mulligan-kv/mulligan/retrolog"
)

// A Source calls visit with each of a snapshot's keys in order, until that returns false.
type Source = func(visit func(key string, versions retrolog.Versions) bool) error

// Adopt keeps a snapshot that other replicas have made. If scan fails, nothing is kept. If the
// store has k already, scan is not called. Nothing else in the store waits for scan.
func (s *Store) Adopt(k Kept, scan Source) error {
	if wanted, err := s.wants(k); !wanted {
		return err
	}
	return s.adopt(k, scan, false)
}

// Replace is Adopt, but what it makes takes the place of any copy of k that the store has.
func (s *Store) Replace(k Kept, scan Source) error {
	if _, err := s.wants(k); err != nil {
		return err
	}
	return s.adopt(k, scan, true)
}

func (s *Store) adopt(k Kept, scan Source, replace bool) error {
	if k.AsSeen {
		return errors.New("only a committed state can be kept")
	}
	if k.Index, k.Adopted = 0, true; k.Created.IsZero() {
		k.Created = s.clock.Now().Wall()
	}
	// Several adoptions of one name may be under way.
	work := s.keptDir(unfinished + k.Name + "~" + rand.Text())
	defer os.RemoveAll(work)
	defer os.Remove(work + ingestSuffix)
	err := s.amend(work, func(db *database) error { return db.load(scan) })
	if err == nil {
		err = writeJSON(filepath.Join(work, keptRecord), k)
	}
	if err != nil {
		return fmt.Errorf("adopt snapshot %q: %w", k.Name, err)
	}

	s.keeping.Lock()
	defer s.keeping.Unlock()
	switch wanted, err := s.wants(k); {
	case wanted:
		return s.install(work, k.Name)
	case err != nil || !replace:
		return err
	}
	old := s.keptDir(unfinished + k.Name)
	defer os.RemoveAll(old)
	s.users.Lock()
	defer s.users.Unlock()
	if err := s.drain(func(v *View) bool { return v.kept != nil && v.kept.Name == k.Name }); err != nil {
		return err
	} else if err := os.Rename(s.keptDir(k.Name), old); err != nil {
		return err
	}
	return rename(work, s.keptDir(k.Name))
}

// load fills an empty database. The files that it ingests do not overlap, and so need no compaction.
func (db *database) load(scan Source) error {
	var piece rowBuffer
	var failed error
	err := scan(func(key string, versions retrolog.Versions) bool {
		piece.add(row{key, versions})
		if piece.full() {
			failed = db.ingest(piece.take())
		}
		return failed == nil
	})
	if err = cmp.Or(failed, err); err != nil || len(piece.rows) == 0 {
		return err
	}
	return db.ingest(piece.take())
}
