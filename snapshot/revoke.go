package snapshot

import (
	"cmp"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
)

// The latest snapshots to be revoked are listed in a file, as JSON, oldest first. A request to
// keep one can outlast a restart, but hardly so many later deletions.
const (
	revokedFile = "revoked.json"
	maxRevoked  = 256
)

// Revoke deletes k if the store keeps it, and has Keep and Adopt refuse it from now on. It spares
// any other snapshot of that name. So the outcome is the same in whatever order, and however
// often, the requests to keep and to revoke k arrive.
func (s *Store) Revoke(k Kept) error {
	s.keeping.Lock()
	defer s.keeping.Unlock()
	if err := cmp.Or(s.writable(), CheckName(k.Name)); err != nil {
		return err
	}
	// The snapshot goes first, since that makes room on a full disk.
	if old, err := s.find(k.Name); err == nil && old.Same(k) {
		if err := s.drop(k.Name); err != nil {
			return err
		}
	} else if err != nil && !errors.Is(err, ErrName) {
		return err
	}
	revoked, err := s.revoked()
	if err != nil || slices.ContainsFunc(revoked, k.Same) {
		return err
	}
	return writeJSON(filepath.Join(s.dir, revokedFile), append(revoked[max(0, len(revoked)+1-maxRevoked):], k))
}

// revoked takes a damaged list for an empty one: at worst a deleted snapshot returns, whereas
// an error would keep every new one out.
func (s *Store) revoked() (all []Kept, _ error) {
	list, err := os.ReadFile(filepath.Join(s.dir, revokedFile))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	if json.Unmarshal(list, &all) != nil {
		return nil, nil
	}
	return all, nil
}
