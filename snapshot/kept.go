package snapshot

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/internal/base/datadir"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A kept snapshot is a Pebble directory, snapshots/NAME, with a Kept in it as JSON. It is
// made under another name and renamed when whole, and renamed again before it is removed.
const (
	keptRoot   = "snapshots"
	keptRecord = "snapshot.json"
	unfinished = ".unfinished-"
)

// Kept describes a snapshot that has been saved under a name.
type Kept struct {
	Name string `json:"name"`
	Moment
	// ID tells apart snapshots that had the same name and moment in turn. It may be zero.
	ID      uint64    `json:"id,omitempty"`
	Created time.Time `json:"created"`
	// Periodic snapshots are dropped as newer ones come. See [Options.KeepPeriodic].
	Periodic bool `json:"periodic,omitempty"`
	// Index is how many log entries there were. A later one may bring an older write.
	Index uint64 `json:"index"`
	// Adopted snapshots came from other replicas, and have no place in this one's log.
	Adopted bool `json:"adopted,omitempty"`
}

// Same reports whether k and l are copies of one snapshot.
func (k Kept) Same(l Kept) bool { return k.Name == l.Name && k.Moment == l.Moment && k.ID == l.ID }

var (
	// ErrName is wrapped by the error for a name that is malformed, taken or unknown.
	ErrName = errors.New("bad snapshot name")

	validName = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9._-]{0,99}$`)
)

// CheckName returns an error unless name is a letter and up to 99 more letters, digits,
// dots, hyphens and underscores. No such name looks like a time, or like a path.
func CheckName(name string) error {
	if !validName.MatchString(name) || strings.EqualFold(name, "latest") {
		return fmt.Errorf(`%w: %.120q must be a letter and then up to 99 letters, digits, dots, hyphens or underscores, and not "latest"`, ErrName, name)
	}
	return nil
}

func (s *Store) keptDir(name string) string { return filepath.Join(s.dir, keptRoot, name) }

func (s *Store) find(name string) (k Kept, err error) {
	if err := CheckName(name); err != nil {
		return k, err
	}
	data, err := os.ReadFile(filepath.Join(s.keptDir(name), keptRecord))
	if errors.Is(err, fs.ErrNotExist) {
		return k, fmt.Errorf("%w: there is no snapshot %q", ErrName, name)
	} else if err == nil && json.Unmarshal(data, &k) != nil {
		err = fmt.Errorf("%w: the record of snapshot %q", retrolog.ErrCorrupt, name)
	}
	return k, err
}

// Kept lists the kept snapshots, oldest moment first.
func (s *Store) Kept() ([]Kept, error) {
	entries, err := os.ReadDir(s.keptDir(""))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var all []Kept
	for _, e := range entries {
		if k, err := s.find(e.Name()); err == nil {
			all = append(all, k)
		} else if !errors.Is(err, ErrName) { // else it is coming or going
			return nil, err
		}
	}
	slices.SortFunc(all, func(a, b Kept) int { return cmp.Or(a.At.Compare(b.At), a.Created.Compare(b.Created)) })
	return all, nil
}

// Keep saves the store at k.Moment under k.Name and k.ID, and fills in the rest of k itself.
// Asking again for the same snapshot does nothing.
func (s *Store) Keep(k Kept) error {
	s.keeping.Lock()
	defer s.keeping.Unlock()
	if wanted, err := s.wants(k); !wanted {
		return err
	}
	if horizon := s.Mark().Horizon; k.AsSeen || k.Horizon.After(horizon) {
		return fmt.Errorf("only a committed state can be kept, and this replica has reached %v", horizon)
	}
	work := s.keptDir(unfinished + k.Name)
	defer os.RemoveAll(work)
	if err := s.save(work, k); err != nil {
		return fmt.Errorf("keep snapshot %q: %w", k.Name, err)
	}
	return s.install(work, k.Name)
}

// wants reports whether k is yet to be kept, with an error if it cannot be.
func (s *Store) wants(k Kept) (bool, error) {
	if err := cmp.Or(s.writable(), CheckName(k.Name)); err != nil {
		return false, err
	}
	if old, err := s.find(k.Name); err == nil && old.Same(k) {
		return false, nil
	} else if err == nil {
		return false, fmt.Errorf("%w: there is a snapshot %q already", ErrName, k.Name)
	} else if !errors.Is(err, ErrName) {
		return false, err
	}
	revoked, err := s.revoked()
	if slices.ContainsFunc(revoked, k.Same) {
		err = fmt.Errorf("%w: snapshot %q has been deleted", ErrName, k.Name)
	}
	return err == nil, err
}

// install gives a whole snapshot its name. The caller holds s.keeping.
func (s *Store) install(work, name string) error {
	if err := rename(work, s.keptDir(name)); err != nil {
		return err
	}
	return s.dropOldPeriodic()
}

// save takes a checkpoint while writes go on, and then patches it to k's moment.
func (s *Store) save(dir string, k Kept) error {
	if err := errors.Join(s.Sync(), os.MkdirAll(filepath.Dir(dir), 0o755)); err != nil {
		return err
	}
	if err := s.copyDatabase(dir); err != nil {
		return err
	}
	err := s.amend(dir, func(db *database) error {
		applied, err := appliedIndex(db)
		if err != nil {
			return err
		}
		k.Index = max(s.logged(), applied)
		return s.patchDatabase(db, present.bound(applied), k.bound(k.Index))
	})
	if err != nil {
		return err
	}
	k.Created, k.Adopted = s.clock.Now().Wall(), false
	return writeJSON(filepath.Join(dir, keptRecord), k)
}

func writeJSON(path string, v any) error {
	data, err := json.Marshal(v)
	if err != nil {
		return err
	}
	return datadir.WriteFile(path, data)
}

// copyDatabase makes dir a checkpoint of Pebble.
func (s *Store) copyDatabase(dir string) error {
	s.users.RLock()
	defer s.users.RUnlock()
	if s.db == nil {
		return ErrClosed
	}
	// With no write-ahead log, a checkpoint has only what has been flushed.
	if err := s.db.Flush(); err != nil {
		return err
	}
	return s.db.Checkpoint(dir)
}

// amend changes the database in dir, which is not in use, and leaves it durable.
func (s *Store) amend(dir string, change func(*database) error) error {
	db, err := openDatabase(dir, s.opts.Log, true)
	if err != nil {
		return err
	}
	if err = change(db); err == nil {
		err = db.Flush()
	}
	return errors.Join(err, db.Close())
}

// dropOldPeriodic drops the periodic snapshots beyond the limit.
func (s *Store) dropOldPeriodic() error {
	all, err := s.Kept()
	periodic := slices.DeleteFunc(all, func(k Kept) bool { return !k.Periodic })
	for ; err == nil && len(periodic) > s.opts.KeepPeriodic; periodic = periodic[1:] {
		err = s.drop(periodic[0].Name)
	}
	return err
}

// Drop deletes the snapshot kept under name, if there is one.
func (s *Store) Drop(name string) error {
	s.keeping.Lock()
	defer s.keeping.Unlock()
	if err := cmp.Or(s.writable(), CheckName(name)); err != nil {
		return err
	}
	return s.drop(name)
}

func (s *Store) drop(name string) error {
	s.users.Lock()
	err := s.drain(func(v *View) bool { return v.kept != nil && v.kept.Name == name })
	if err == nil {
		err = rename(s.keptDir(name), s.keptDir(unfinished+name))
	}
	s.users.Unlock()
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return os.RemoveAll(s.keptDir(unfinished + name))
}

func rename(from, to string) error {
	if err := os.Rename(from, to); err != nil {
		return err
	}
	return datadir.SyncDir(filepath.Dir(to))
}
