package monitor

import (
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A candidate says that a literal held of one key on one node, for an interval. It
// is sent when the interval opens and again when it closes. The paper sends only the
// second, and so never reports a violation that lasts.
type candidate struct {
	Rule, Literal int
	Instance, Key string
	Interval      hlc.Interval

	// The rest is the node's partial state, and is set when the interval opens.
	Value []byte
	Stamp hlc.Stamp
	// Cause is the time of the write, or of the undo that uncovered it.
	Cause hlc.Time
}

// event returns the vector of the event that sent the candidate.
func (c *candidate) event() hlc.Vector {
	if c.Interval.End != nil {
		return c.Interval.End
	}
	return c.Interval.Start
}

// A detector is a node's local predicate detector. It turns changes of the node's
// keys into candidates, for any number of monitors.
type detector struct {
	node      int
	interests []*interest
	index     trie[relevance]
}

// An interest is what one monitor wants from a detector: its share of some rules.
type interest struct {
	set   *ruleSet
	share share
	// open caches the relevant variables: those whose literal holds, and since when.
	open map[variable]hlc.Vector
	send func(candidate)
}

// A share is one of several monitors' part of the instances.
type share struct{ Index, Of int }

func (s share) has(id instanceID) bool {
	return (xxhash.Sum64String(id.id)+uint64(id.rule))%uint64(s.Of) == uint64(s.Index)
}

type variable struct {
	literal *literal
	key     string
}

type relevance struct {
	interest *interest
	literal  *literal
}

func (d *detector) add(in *interest) {
	in.open = map[variable]hlc.Vector{}
	d.interests = append(d.interests, in)
	d.reindex()
}

func (d *detector) remove(in *interest) {
	d.interests = slices.DeleteFunc(d.interests, func(other *interest) bool { return other == in })
	d.reindex()
}

func (d *detector) reindex() {
	d.index = trie[relevance]{}
	for _, in := range d.interests {
		for _, r := range in.set.rules {
			for _, l := range r.literals {
				d.index.insert(l.pattern.prefix, relevance{in, l})
			}
		}
	}
}

// changed handles a key's new newest version, in the event at now.
func (d *detector) changed(key string, newest retrolog.Version, now hlc.Vector, cause hlc.Time) {
	d.index.along(key, func(r relevance, rest string) { r.note(d.node, key, rest, newest, now, cause) })
}

func (r relevance) note(node int, key, rest string, newest retrolog.Version, now hlc.Vector, cause hlc.Time) {
	in, l := r.interest, r.literal
	id, ok := l.instance(rest)
	if !ok || !in.share.has(instanceID{l.rule, id}) {
		return
	}
	c, v := candidate{Rule: l.rule, Literal: l.index, Instance: id, Key: key}, variable{l, key}
	if since, held := in.open[v]; held {
		delete(in.open, v)
		c.Interval = hlc.Interval{Process: node, Start: since, End: now}
		in.send(c)
	}
	// Even if the literal held before, a new version has a new writer to blame.
	if !newest.Deleted() && l.holds(newest.Value) {
		in.open[v] = now
		c.Interval, c.Value, c.Stamp, c.Cause = hlc.Interval{Process: node, Start: now}, newest.Value, newest.Stamp, cause
		in.send(c)
	}
}
