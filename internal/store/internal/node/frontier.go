package node

import (
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
)

// A frontier is how far a node may show the committed state to its readers, and how fresh that is.
//
// The horizon alone will not do. A node on the journal's host may have one that no other host has, and commits up to there would be
// lost with that host. The coordinator tells such a node how far an offsite node has come.
type frontier struct {
	mu                sync.Mutex
	synced, published hlc.Stamp // the node's horizon on disk, and the highest that it has heard an offsite node to have
	cohosted          bool
	echoes            []echo // in order, and beyond the frontier
	state             reach
	moved             chan struct{} // closed when state changes; nil until someone waits
	wanted            hlc.Stamp     // the highest that a reader has waited for
}

// A reach is a frontier at one moment.
type reach struct {
	stamp hlc.Stamp
	// current is a time at which no caller had been told of a commit after stamp. It is zero if the node knows of none.
	current time.Time
	// unknown says that the node has restarted on the journal's host, and has yet to hear how much of its data is published.
	unknown bool
}

// An echo says that the coordinator's horizon was no further than this, some time after the node had asked.
type echo struct {
	asked   time.Time
	horizon hlc.Stamp
}

func (r reach) age() time.Duration { return time.Since(r.current) }

// sync notes that the node has a horizon on disk.
func (f *frontier) sync(horizon hlc.Stamp, cohosted bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.synced, f.cohosted = hlc.Max(f.synced, horizon), cohosted
	f.update()
}

// hear takes in the coordinator's word.
func (f *frontier) hear(published hlc.Stamp, e echo) {
	const mostEchoes = 256 // more would only make it a little fresher
	f.mu.Lock()
	defer f.mu.Unlock()
	f.published = hlc.Max(f.published, published)
	if len(f.echoes) < mostEchoes {
		f.echoes = append(f.echoes, e)
	}
	f.update()
}

func (f *frontier) update() {
	next := f.state
	if f.cohosted {
		next.stamp = hlc.Max(next.stamp, hlc.Min(f.synced, f.published))
	} else {
		next.stamp = f.synced
	}
	next.unknown = next.stamp.IsZero() && !f.synced.IsZero() && next.current.IsZero()
	for len(f.echoes) > 0 && !f.echoes[0].horizon.After(next.stamp) {
		if f.echoes[0].asked.After(next.current) {
			next.current = f.echoes[0].asked
		}
		f.echoes = f.echoes[1:]
	}
	if next != f.state && f.moved != nil {
		close(f.moved)
		f.moved = nil
	}
	f.state = next
}

// now returns the frontier as it stands.
func (f *frontier) now() reach {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.state
}

// await returns the frontier once it is enough. It returns false if expired or stop comes first.
func (f *frontier) await(expired <-chan time.Time, stop <-chan struct{}, enough func(reach) bool) (reach, bool) {
	for {
		f.mu.Lock()
		if f.moved == nil {
			f.moved = make(chan struct{})
		}
		state, moved := f.state, f.moved
		f.mu.Unlock()
		if enough(state) {
			return state, true
		}
		select {
		case <-moved:
		case <-expired:
			return state, false
		case <-stop:
			return state, false
		}
	}
}

// want has the node ask the coordinator to move the horizon up to stamp, even with nothing to commit. It returns the highest
// stamp that has been wanted.
func (f *frontier) want(stamp hlc.Stamp) hlc.Stamp {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.wanted = hlc.Max(f.wanted, stamp)
	return f.wanted
}
