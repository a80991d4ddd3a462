package retrolog

import (
	"errors"

	"github.com/mulligan-kv/mulligan/hlc"
)

// ErrOutsideWindow is wrapped by the error for a time whose history has been trimmed.
var ErrOutsideWindow = errors.New("outside the window")

// A Bound divides the log's writes into those that are behind it, in every respect,
// and the rest.
type Bound struct {
	Position
	// Index bounds the entries, and Horizon the stamps of tentative writes.
	Index   uint64
	Horizon hlc.Stamp
}

// Meet returns the bound that has behind it what both b and c do.
func (b Bound) Meet(c Bound) Bound {
	return Bound{Position{hlc.Min(b.Stamp, c.Stamp), min(b.At, c.At)}, min(b.Index, c.Index), hlc.Min(b.Horizon, c.Horizon)}
}

// join returns the least bound that has behind it what either b or c does.
func (b Bound) join(c Bound) Bound {
	return Bound{b.max(c.Position), max(b.Index, c.Index), hlc.Max(b.Horizon, c.Horizon)}
}

// Includes reports whether a write is behind the bound.
func (b Bound) Includes(index uint64, at hlc.Time, stamp hlc.Stamp, tentative bool) bool {
	return index <= b.Index && at <= b.At && !stamp.After(b.Stamp) && (!tentative || !stamp.After(b.Horizon))
}

// A Tail is the part of the log that tells the whole story of the writes beyond a bound.
type Tail struct {
	From uint64
	// Settled is the bound, drawn back so far that no write behind it was undone beyond it.
	Settled Bound
	// A key's first change to arrive after Whole has, in its Base, every surviving write
	// from before From.
	Whole hlc.Time
}

// Locate returns the shortest tail that it knows for b, so that recent history costs
// little to read however long the window is. The error is [ErrOutsideWindow] unless every
// write from before the window is behind b.
func (l *Log) Locate(b Bound) (Tail, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.window.locate(b)
}

func (w *window) locate(b Bound) (Tail, error) {
	start := w.end.start
	if b.Meet(start) != start {
		return Tail{}, ErrOutsideWindow
	}
	// Each of these fields grows along the log.
	points := prefix(w.points, func(s summary) bool { return s.index <= b.Index && s.at <= b.At })
	b.Horizon = hlc.Min(b.Horizon, lastOf(points).horizon)
	tail := Tail{From: 1, Settled: b, Whole: start.At}

	// From here on this is a trim in thought: see window.due.
	whole := lastOf(prefix(points, func(s summary) bool { return !s.newest.Stamp.After(b.Stamp) && !s.tentative.After(b.Horizon) }))
	if whole.newest.At > start.At {
		tail.From, tail.Whole = cutBefore(points, whole).index+1, whole.newest.At
	}
	return tail, nil
}

// ReplayFrom returns a value for [Options.ReplayFrom], for a caller who has made the effect of every entry so far durable
// elsewhere. The entries from there on tell the whole story of each key that has a write above the horizon, or that
// changes later.
func (l *Log) ReplayFrom() uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	w := &l.window
	whole := lastOf(prefix(w.points, func(s summary) bool { return !s.tentative.After(w.end.horizon) }))
	return cutBefore(w.points, whole).index + 1
}
