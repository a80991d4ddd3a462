package retrolog

import (
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
)

// A summary describes the log from its beginning up to one entry. No field
// decreases from one summary to the next.
type summary struct {
	index     uint64
	bytes     int64
	at        hlc.Time
	newest    Position  // the highest stamp written, and the last write's arrival
	written   uint64    // the index of the last write
	tentative hlc.Stamp // the highest stamp written tentatively
	horizon   hlc.Stamp
}

// window decides where the log may be cut. It keeps a summary for every so many
// bytes and so much time, and cuts only at those.
type window struct {
	length   time.Duration
	maxBytes int64

	first  hlc.Stamp // the lowest stamp written
	start  Bound     // history is complete for the writes beyond it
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
		end.newest.At, end.written = e.At, index
		for i := range event.Changes {
			stamp := event.Changes[i].Version.Stamp
			end.newest.Stamp = hlc.Max(end.newest.Stamp, stamp)
			if w.start.At == 0 && (w.first.IsZero() || stamp.Before(w.first)) {
				w.first = stamp
			}
			if event.Tentative {
				end.tentative = hlc.Max(end.tentative, stamp)
			}
		}
	case *Mark:
		end.horizon = hlc.Max(end.horizon, event.Horizon)
	case *trimmed:
		w.start, w.first = event.start, hlc.Stamp{}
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
	}
}

// A trim drops the entries up to cut, and leaves history complete from start.
type trim struct {
	cut   summary
	start Bound
}

// due returns the deepest trim that the limits ask for and the horizon allows.
//
// The window starts later than the cut. A write that was still tentative at the
// cut is in no Base until the horizon has passed it, so only the entries after
// that moment tell the whole story of their keys.
func (w *window) due() (t trim, ok bool) {
	// Age counts from the last write, so an idle log loses nothing.
	oldest := w.end.newest.At.Add(-w.length)
	for i, cut := range w.points {
		j := slices.IndexFunc(w.points[i:], func(s summary) bool { return !s.horizon.Before(cut.tentative) })
		if j < 0 || w.end.horizon.Before(w.points[i+j].tentative) {
			break
		}
		whole := w.points[i+j]
		start := Bound{Position{whole.newest.Stamp, whole.at}, whole.written, whole.tentative}
		dropped := w.cut.bytes
		if ok {
			dropped = t.cut.bytes
		}
		if start.At > oldest && w.end.bytes-dropped <= w.maxBytes {
			break
		}
		t, ok = trim{cut, start.join(w.start)}, true
	}
	return t, ok
}

func (w *window) drop(cut summary) {
	w.cut = cut
	w.points = slices.DeleteFunc(w.points, func(s summary) bool { return s.index <= cut.index })
}
