package snapshot

import (
	"sort"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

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

// reaches reports whether every key that was present at stamp has left a trace. It notes that someone is reading the past.
func (r *recent) reaches(stamp hlc.Stamp) bool {
	r.wantedFor = idleGenerations
	return !stamp.Before(r.forgotten)
}

// at returns what a key's final writes up to stamp amount to, given what they all do. It returns false if it cannot tell.
func (r *recent) at(key string, final retrolog.Versions, stamp hlc.Stamp) (_ retrolog.Versions, found bool) {
	if !r.reaches(stamp) {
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
