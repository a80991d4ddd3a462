package retrolog

import (
	"slices"
	"sort"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
)

// A summary describes the log from its beginning up to one entry. No field but first and stride ever
// decreases from one summary to the next.
type summary struct {
	index     uint64
	bytes     int64
	at        hlc.Time
	newest    Position  // the highest stamp written, and the last write's arrival
	written   uint64    // the index of the last write
	tentative hlc.Stamp // the highest stamp written tentatively
	horizon   hlc.Stamp
	start     Bound      // history is complete for the writes beyond it
	first     hlc.Stamp  // the lowest stamp written, until something is trimmed
	stride    stampRange // of the writes since the summary before
}

// A stampRange has the lowest and the highest of some stamps. Its zero value has none.
type stampRange struct{ lowest, highest hlc.Stamp }

func (r *stampRange) add(stamp hlc.Stamp) {
	if r.highest.IsZero() || stamp.Before(r.lowest) {
		r.lowest = stamp
	}
	r.highest = hlc.Max(r.highest, stamp)
}

func (r stampRange) overlaps(lowest, highest hlc.Stamp) bool {
	return !r.highest.Before(lowest) && !r.lowest.After(highest)
}

// window decides where the log may be cut. It keeps a summary for every so many
// bytes and so much time, and cuts only at those.
type window struct {
	length   time.Duration
	maxBytes int64
	held     *hlc.Stamp // see Log.Hold

	cut    summary   // of what has been dropped
	points []summary // between cut and end
	end    summary
}

// pointsPerWindow sets how far the log overshoots either limit: by about one
// part in this many.
const pointsPerWindow = 32

// maxStride is the most bytes between two summaries, and so about the least that a
// look at recent history reads.
const maxStride = 128 << 10

func (w *window) add(index uint64, size int, e Entry) {
	end := &w.end
	end.index, end.at = index, max(end.at, e.At)
	end.bytes += int64(size)
	switch event := e.Event.(type) {
	case *Write:
		end.addChanges(e.At, event.Changes, event.Tentative)
		if !event.Place.IsZero() {
			end.newest.Stamp = hlc.Max(end.newest.Stamp, event.Place)
			end.stride.add(event.Place)
		}
	case *Recovery:
		end.addChanges(e.At, event.Changes, true)
	case *Mark:
		end.horizon = hlc.Max(end.horizon, event.Horizon)
	case *trimmed:
		end.start, end.first = event.start, hlc.Stamp{}
		end.newest, end.tentative = end.newest.max(event.start.Position), hlc.Max(end.tentative, event.start.Horizon)
	}
	last := w.cut
	if len(w.points) > 0 {
		last = w.points[len(w.points)-1]
	}
	// A log may fall idle just as the horizon catches up, and needs a summary of that to be trimmed.
	caughtUp := last.horizon.Before(last.tentative) && !end.horizon.Before(end.tentative)
	if caughtUp || end.bytes-last.bytes >= min(w.maxBytes/pointsPerWindow, maxStride) || end.newest.At.Sub(last.newest.At) >= w.length/pointsPerWindow {
		w.points = append(w.points, *end)
		end.stride = stampRange{}
	}
}

func (s *summary) addChanges(at hlc.Time, changes []Change, tentative bool) {
	s.newest.At, s.written = at, s.index
	for i := range changes {
		stamp := changes[i].Version.Stamp
		s.newest.Stamp = hlc.Max(s.newest.Stamp, stamp)
		s.stride.add(stamp)
		if s.start.At == 0 && (s.first.IsZero() || stamp.Before(s.first)) {
			s.first = stamp
		}
		if tentative {
			s.tentative = hlc.Max(s.tentative, stamp)
		}
	}
}

// pointsAfter returns the summaries of the entries after index.
func (w *window) pointsAfter(index uint64) []summary {
	return w.points[len(prefix(w.points, func(s summary) bool { return s.index <= index })):]
}

// prefix returns the points up to the first that is not ok. No later one may be ok.
func prefix(points []summary, ok func(summary) bool) []summary {
	return points[:sort.Search(len(points), func(i int) bool { return !ok(points[i]) })]
}

// lastOf returns the last of points, or else a summary of nothing.
func lastOf(points []summary) summary {
	if len(points) == 0 {
		return summary{}
	}
	return points[len(points)-1]
}

// cutBefore returns the last of points whose tentative writes were all final at whole. The entries after that point tell
// the whole story of every key that changes after whole.
func cutBefore(points []summary, whole summary) summary {
	return lastOf(prefix(points, func(s summary) bool { return s.index <= whole.index && !s.tentative.After(whole.horizon) }))
}

// A trim drops the entries up to cut, and leaves history complete from start.
type trim struct {
	cut   summary
	start Bound
}

// due returns the deepest trim that the limits ask for and the horizon allows, and that keeps the entries from keep on.
//
// The window starts later than the cut. A write that was still tentative at the
// cut is in no Base until the horizon has passed it, so only the entries after
// that moment tell the whole story of their keys.
func (w *window) due(keep uint64) (t trim, ok bool) {
	// Age counts from the last write, so an idle log loses nothing.
	oldest := w.end.newest.At.Add(-w.length)
	for i, cut := range w.points {
		j := slices.IndexFunc(w.points[i:], func(s summary) bool { return !s.horizon.Before(cut.tentative) })
		if j < 0 || cut.index >= keep || w.end.horizon.Before(w.points[i+j].tentative) {
			break
		}
		whole := w.points[i+j]
		start := Bound{Position{whole.newest.Stamp, whole.at}, whole.written, whole.tentative}
		dropped := w.cut.bytes
		if ok {
			dropped = t.cut.bytes
		}
		wanted := start.At > oldest || w.held != nil && start.Stamp.After(*w.held)
		if wanted && w.end.bytes-dropped <= w.maxBytes {
			break
		}
		t, ok = trim{cut, start.join(w.end.start)}, true
	}
	return t, ok
}

func (w *window) drop(cut summary) {
	w.cut = cut
	w.points = slices.DeleteFunc(w.points, func(s summary) bool { return s.index <= cut.index })
}
