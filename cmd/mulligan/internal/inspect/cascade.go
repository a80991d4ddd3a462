package inspect

import (
	"iter"
	"slices"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A cascade is a rollback with its neighbours' part in it. The coordinator undoes what it
// finds tick by tick, so those who read a doomed write are often undone a few rollbacks on.
type cascade struct {
	runtime.Rollback
	// Dependents read what this rollback undid, or what other dependents wrote.
	Dependents []dependent `json:"dependents"`

	// causes are the violations that do not follow from another of this rollback.
	causes []monitor.Violation
	// undoneBy has, for the undone writes that causes read, the earlier rollback that undid
	// each, or zero if it has left the window.
	undoneBy map[hlc.Stamp]uint64
}

// A dependent is an attempt that was undone for reading an undone write.
type dependent struct {
	runtime.UndoneAttempt
	Read     monitor.Read `json:"read"`
	Rollback uint64       `json:"rollback"`
}

// Trace goes through all twice, so as to hold only the one cascade in memory.
func Trace(all iter.Seq2[runtime.Rollback, error], id uint64) (*cascade, error) {
	r, err := findRollback(all, id)
	if err != nil {
		return nil, err
	}
	c := &cascade{Rollback: r, Dependents: []dependent{}, undoneBy: map[hlc.Stamp]uint64{}}
	doomed := map[hlc.Stamp]bool{}
	for _, a := range r.Undone {
		doomed[a.Stamp] = true
	}
	for _, v := range r.Violations {
		read, inherited := undoneRead(v)
		if inherited && doomed[read.Version] {
			continue
		}
		if c.causes = append(c.causes, v); inherited {
			c.undoneBy[read.Version] = 0
		}
	}
	return c, render.Each(all, func(other runtime.Rollback) error {
		if other.ID < id {
			c.noteEarlier(other)
		} else {
			c.follow(other, doomed)
		}
		return nil
	})
}

func findRollback(all iter.Seq2[runtime.Rollback, error], id uint64) (runtime.Rollback, error) {
	var first, last uint64
	for r, err := range all {
		if err != nil || r.ID == id {
			return r, err
		}
		if last = r.ID; first == 0 {
			first = r.ID
		}
	}
	if last == 0 {
		return runtime.Rollback{}, usage.Errorf("there is no rollback %d; the window has none", id)
	}
	return runtime.Rollback{}, usage.Errorf("there is no rollback %d; the window has %d to %d, which `mulligan rollback list` shows", id, first, last)
}

// undoneRead returns v's witness, if that is the read of an undone write.
func undoneRead(v monitor.Violation) (monitor.Read, bool) {
	if stale := v.Witness.Stale; stale != nil && stale.Undone {
		return stale.Read, true
	}
	return monitor.Read{}, false
}

func (c *cascade) noteEarlier(r runtime.Rollback) {
	for _, a := range r.Undone {
		if _, wanted := c.undoneBy[a.Stamp]; wanted {
			c.undoneBy[a.Stamp] = r.ID
		}
	}
}

// follow adds r's readers of doomed writes, and dooms theirs. Violations are in stamp
// order, so a writer always comes before its readers.
func (c *cascade) follow(r runtime.Rollback, doomed map[hlc.Stamp]bool) {
	for _, v := range r.Violations {
		if read, ok := undoneRead(v); ok && doomed[read.Version] {
			if a, ok := blamedAttempt(r, v); ok {
				doomed[a.Stamp] = true
				c.Dependents = append(c.Dependents, dependent{a, read, r.ID})
			}
		}
	}
}

// blamedAttempt returns the attempt that r undid for v.
func blamedAttempt(r runtime.Rollback, v monitor.Violation) (runtime.UndoneAttempt, bool) {
	i := slices.IndexFunc(r.Undone, func(a runtime.UndoneAttempt) bool { return slices.Contains(v.Blamed, a.Stamp) })
	if i < 0 {
		return runtime.UndoneAttempt{}, false
	}
	return r.Undone[i], true
}

// An undoneWrite is the last write to a key that a cascade took back.
type undoneWrite struct {
	key      string
	stamp    hlc.Stamp
	rollback uint64
}

// writes returns one for each key, the rollback's own first.
func (c *cascade) writes() []undoneWrite {
	var writes []undoneWrite
	index := map[string]int{}
	add := func(a runtime.UndoneAttempt, rollback uint64) {
		for _, key := range a.Keys {
			w := undoneWrite{key, a.Stamp, rollback}
			if i, seen := index[key]; !seen {
				index[key], writes = len(writes), append(writes, w)
			} else if writes[i].rollback == rollback && w.stamp.After(writes[i].stamp) {
				writes[i] = w
			}
		}
	}
	for _, a := range c.Undone {
		add(a, c.ID)
	}
	for _, d := range c.Dependents {
		add(d.UndoneAttempt, d.Rollback)
	}
	return writes
}
