package snapshot

import (
	"errors"
	"sort"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// GetAt returns the versions of key in the committed state at a stamp that the horizon has passed. For the last second or two
// that costs about as much as Get, once the store has been asked for that long. For an earlier stamp it costs a [View].
func (s *Store) GetAt(key string, at hlc.Stamp) (retrolog.Versions, error) {
	if versions, found, err := s.getRecent(key, at); found || err != nil {
		return versions, err
	}
	view, err := s.View(Moment{At: at, Horizon: at})
	if err != nil {
		return nil, err
	}
	versions, err := view.Get(key)
	return versions, errors.Join(err, view.Close())
}

func (s *Store) getRecent(key string, at hlc.Stamp) (_ retrolog.Versions, found bool, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if at.After(s.ledger.mark.Horizon) {
		return nil, false, nil
	}
	final, err := s.final(key)
	if err != nil {
		return nil, false, err
	}
	versions, found := s.recent.at(key, final, at)
	return versions, found, nil
}

// recent remembers the writes that have lately become final. It does so only while someone is reading the past, so that other
// users pay nothing. Its zero value is ready for use.
type recent struct {
	// Each key's list in old is followed by its list in young, with no write missing up to the present.
	old, young map[string][]finalization
	youngBytes int
	wantedFor  int       // how many more generations
	forgotten  hlc.Stamp // an absent key may have been deleted as late as this
}

// A finalization is one write becoming final.
type finalization struct {
	before retrolog.Versions
	write  retrolog.Version
}

const (
	// generationBytes ends a generation early. Otherwise each call of Store.Trim does.
	generationBytes = 16 << 20
	// idleGenerations is how long the writes are remembered after the last read.
	idleGenerations = 60
)

func (r *recent) note(key string, before retrolog.Versions, write retrolog.Version) {
	if r.wantedFor == 0 {
		return
	}
	if r.young == nil {
		r.young = map[string][]finalization{}
	}
	r.young[key] = append(r.young[key], finalization{before, write})
	r.youngBytes += len(key) + len(write.Value) + len(before.Newest().Value) + 2*versionOverhead
	if r.youngBytes > generationBytes {
		r.age()
	}
}

// age begins a new generation.
func (r *recent) age() {
	r.old, r.young, r.youngBytes = r.young, nil, 0
	r.wantedFor = max(0, r.wantedFor-1)
	if r.wantedFor == 0 {
		r.old = nil
	}
}

// forget notes that the store has no trace of the keys that were deleted up to stamp.
func (r *recent) forget(stamp hlc.Stamp) { r.forgotten = hlc.Max(r.forgotten, stamp) }

// at returns what a key's final writes up to stamp amount to, given what they all do. It returns false if it cannot tell.
func (r *recent) at(key string, final retrolog.Versions, stamp hlc.Stamp) (_ retrolog.Versions, found bool) {
	r.wantedFor = idleGenerations
	if stamp.Before(r.forgotten) {
		return nil, false
	}
	if !final.Newest().Stamp.After(stamp) {
		return final, true
	}
	if versions, found := rewind(r.young[key], stamp); found {
		return versions, true
	}
	versions, found := rewind(r.old[key], stamp)
	return addUpTo(versions, r.young[key], stamp), found
}

// rewind goes back to the last state in the list that had no write after stamp, and adds the writes that came late.
func rewind(list []finalization, stamp hlc.Stamp) (_ retrolog.Versions, found bool) {
	i := sort.Search(len(list), func(i int) bool { return list[i].before.Newest().Stamp.After(stamp) }) - 1
	if i < 0 {
		return nil, false
	}
	return addUpTo(list[i].before, list[i:], stamp), true
}

func addUpTo(versions retrolog.Versions, list []finalization, stamp hlc.Stamp) retrolog.Versions {
	for i := range list {
		if write := &list[i].write; !write.Stamp.After(stamp) {
			versions = withFinal(versions, *write)
		}
	}
	return versions
}
