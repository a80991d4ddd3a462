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

// adoptBytes is about the most of an adopted snapshot that is in memory at once.
const adoptBytes = 4 << 20

// Adopt keeps a snapshot that other replicas have made. Its keys come from scan, which calls
// visit with each in key order until that returns false. If scan fails, nothing is kept. If the
// store has k already, scan is not called. Nothing else in the store waits for scan.
func (s *Store) Adopt(k Kept, scan func(visit func(key string, versions retrolog.Versions) bool) error) error {
	if wanted, err := s.wants(k); !wanted {
		return err
	} else if k.AsSeen {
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
	if wanted, err := s.wants(k); !wanted {
		return err
	}
	return s.install(work, k.Name)
}

// load fills an empty database. The files that it ingests do not overlap, and so need no compaction.
func (db *database) load(scan func(visit func(string, retrolog.Versions) bool) error) error {
	var (
		rows   []row
		size   int
		failed error
	)
	err := scan(func(key string, versions retrolog.Versions) bool {
		rows, size = append(rows, row{key, versions}), size+len(key)
		for _, v := range versions {
			size += len(v.Value) + 64
		}
		if size >= adoptBytes {
			failed, rows, size = db.ingest(rows), nil, 0
		}
		return failed == nil
	})
	if err = cmp.Or(failed, err); err != nil || len(rows) == 0 {
		return err
	}
	return db.ingest(rows)
}
