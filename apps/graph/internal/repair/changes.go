package repair

// This file turns the graph's changes into marks on vertices.

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/layout"
	"github.com/mulligan-kv/mulligan/apps/graph/internal/result"
	"github.com/mulligan-kv/mulligan/hlc"
)

// An EdgeChange tells how an edge differs from the round before. If it was neither added nor removed, its weight has changed.
type EdgeChange struct {
	From, To       result.Number
	Added, Removed bool
	// Weight is the last that the edge had.
	Weight float64
}

// A changedEdge is an edge that differs between two stamps.
type changedEdge struct {
	pair
	before, now edgeState
}

// changesAtOnce is how many changes have their rows fetched together.
const changesAtOnce = 1024

// takeChanges waits for the next batch, and moves the round on to the graph as that left it.
func (r *repairer) takeChanges() error {
	b, err := r.feed.take()
	if err != nil {
		return err
	}
	round := &r.rows.round
	changed, err := r.changedEdges(b)
	if err != nil {
		return err
	}
	round.AsOf = hlc.Max(round.AsOf, b.through)
	if !round.AsOf.Before(r.behind) { // there was no change between the last that resume knew of and the start of the lead
		round.AsOf = hlc.Max(round.AsOf, r.lead.Began())
	}
	r.unpublished = r.unpublished || b.touched || time.Since(r.lastSeal) >= heartbeat
	r.report.Changes += len(changed)

	for _, e := range changed {
		r.edges.patch(e.pair, e.now)
	}
	added, removed, err := r.noteVertices(b.vertices)
	if err != nil {
		return err
	}
	if r.mustStartOver(len(changed)+added, len(removed)) {
		return r.startOver(r.rows.head)
	}
	if round.Enrolled { // until then no vertex has a value
		if err := r.noteEdges(changed); err != nil {
			return err
		}
	}
	return r.remove(removed)
}

// changedEdges compares the edges that a batch wrote with how the round has them. An edge that was removed and added again is no change.
func (r *repairer) changedEdges(b batch) (changed []changedEdge, _ error) {
	var pairs []pair
	for key := range b.edges {
		pairs = append(pairs, r.edges.pair(layout.SplitEdge(key)))
	}
	slices.SortFunc(pairs, func(a, b pair) int { return cmp.Or(cmp.Compare(a.from, b.from), cmp.Compare(a.to, b.to)) })
	pairs = slices.Compact(pairs)

	stamps := [...]hlc.Stamp{r.rows.round.AsOf, b.through}
	var states [len(stamps)][]edgeState
	err := inParallel(len(stamps), func(i int) (err error) {
		states[i], err = r.edges.states(stamps[i], pairs)
		return err
	})
	if err != nil {
		return nil, err
	}
	for i, p := range pairs {
		if before, now := states[0][i], states[1][i]; before != now {
			changed = append(changed, changedEdge{p, before, now})
		}
	}
	return changed, nil
}

// noteVertices enrols the new vertices, and brings the others' degrees up to date. It returns the names of those that are
// gone. They keep their rows for now, since the program is yet to hear of their edges.
func (r *repairer) noteVertices(written map[string][]byte) (added int, removed []string, _ error) {
	names := slices.Sorted(maps.Keys(written))
	if round := r.rows.round; !round.Enrolled { // the others are still to be listed
		names = slices.DeleteFunc(names, func(name string) bool { return name > round.EnrolledThrough })
	}
	err := r.eachVertex(names, func(v *vertex) error {
		if written[v.name] == nil {
			if v.Present {
				removed = append(removed, v.name)
			}
			return nil
		}
		degree, err := layout.ParseDegree(written[v.name])
		if err != nil {
			return err
		}
		if !v.Present {
			added++
			return r.enrol(v, degree)
		}
		r.setDegree(v, degree)
		return nil
	})
	return added, removed, err
}

// eachVertex visits the rows of any number of vertices.
func (r *repairer) eachVertex(names []string, visit func(*vertex) error) error {
	for chunk := range slices.Chunk(names, changesAtOnce) {
		vertices, err := r.rows.load(chunk)
		if err != nil {
			return err
		}
		for _, v := range vertices {
			if err := visit(v); err != nil {
				return err
			}
		}
		if err := r.shed(); err != nil {
			return err
		}
	}
	return nil
}

// mustStartOver reports whether the values so far are of no use after so many changes, and so many removals of vertices.
func (r *repairer) mustStartOver(changes, removals int) bool {
	round := r.rows.round
	// A removed vertex's number and name are never used again. They are reclaimed once they far outnumber the rest.
	wasteful := round.Numbered > min(2*round.Vertices+1<<16, math.MaxInt32/2)
	switch {
	case !round.Enrolled:
		return false
	case removals > 0:
		return r.Program.OnEdge == nil || r.Program.StartsOverOnRemoval || wasteful
	}
	return changes > 0 && r.Program.OnEdge == nil
}

// noteEdges tells the program of each change, and marks the values that came over an edge which is not as it was.
func (r *repairer) noteEdges(changed []changedEdge) error {
	for chunk := range slices.Chunk(changed, changesAtOnce) {
		var names []string
		for _, e := range chunk {
			names = append(names, e.from, e.to)
		}
		ends, err := r.rows.load(names)
		if err != nil {
			return err
		}
		for i, e := range chunk {
			if err := r.noteEdge(ends[2*i], ends[2*i+1], e); err != nil {
				return err
			}
		}
		if err := r.shed(); err != nil {
			return err
		}
	}
	return nil
}

func (r *repairer) noteEdge(from, to *vertex, e changedEdge) error {
	if err := r.checkEnds(from, to); err != nil {
		return err
	}
	if e.before.present {
		r.suspectIfChild(to, from)
		r.suspectIfChild(from, to)
	}
	change := EdgeChange{From: from.Number, To: to.Number, Added: !e.before.present, Removed: !e.now.present, Weight: e.now.weight}
	if change.Removed {
		change.Weight = e.before.weight
	}
	task := &Task{repairer: r, self: from, out: []neighbor{{to, change.Weight}}}
	return task.guard(func() error {
		if err := r.Program.OnEdge(task, change); err != nil || r.edges.directed {
			return err
		}
		change.From, change.To = change.To, change.From
		return r.Program.OnEdge(task, change)
	})
}

// remove takes away the rows of vertices that are gone.
func (r *repairer) remove(names []string) error {
	return r.eachVertex(names, func(v *vertex) error {
		r.setValue(v, nil, nil)
		v.State = result.State{}
		r.rows.round.Vertices--
		return nil
	})
}
