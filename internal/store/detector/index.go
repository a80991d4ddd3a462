package detector

import (
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/rule"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// An Index turns changes of the node's keys into candidates, for any number of monitors.
type Index struct {
	Node      int
	interests []*Interest
	byPrefix  rule.Trie[relevance]
}

// An Interest is what one monitor wants from a detector: its share of some rules.
type Interest struct {
	Set   *rule.Set
	Share Share
	// open caches the relevant variables: those whose literal holds, and since when.
	open map[variable]hlc.Vector
	Send func(Candidate)
}

func (s Share) has(id rule.InstanceID) bool {
	return (xxhash.Sum64String(id.ID)+uint64(id.Rule))%uint64(s.Of) == uint64(s.Index)
}

type variable struct {
	literal *rule.Literal
	key     string
}

type relevance struct {
	interest *Interest
	literal  *rule.Literal
}

// Add has the index send candidates to in.
func (d *Index) Add(in *Interest) {
	in.open = map[variable]hlc.Vector{}
	d.interests = append(d.interests, in)
	d.reindex()
}

func (d *Index) remove(in *Interest) {
	d.interests = slices.DeleteFunc(d.interests, func(other *Interest) bool { return other == in })
	d.reindex()
}

func (d *Index) reindex() {
	d.byPrefix = rule.Trie[relevance]{}
	for _, in := range d.interests {
		for _, r := range in.Set.Rules {
			for _, l := range r.Literals {
				d.byPrefix.Insert(l.Pattern.Prefix, relevance{in, l})
			}
		}
	}
}

// Changed handles a key's new newest version, in the event at now.
func (d *Index) Changed(key string, newest retrolog.Version, now hlc.Vector, cause hlc.Time) {
	d.byPrefix.Along(key, func(r relevance, rest string) { r.note(d.Node, key, rest, newest, now, cause) })
}

func (r relevance) note(node int, key, rest string, newest retrolog.Version, now hlc.Vector, cause hlc.Time) {
	in, l := r.interest, r.literal
	id, ok := l.Instance(rest)
	if !ok || !in.Share.has(rule.InstanceID{Rule: l.Rule, ID: id}) {
		return
	}
	c, v := Candidate{Rule: l.Rule, Literal: l.Index, Instance: id, Key: key}, variable{l, key}
	if since, held := in.open[v]; held {
		delete(in.open, v)
		c.Interval = hlc.Interval{Process: node, Start: since, End: now}
		in.Send(c)
	}
	// Even if the literal held before, a new version has a new writer to blame.
	if !newest.Deleted() && l.Holds(newest.Value) {
		in.open[v] = now
		c.Interval, c.Value, c.Stamp, c.Cause = hlc.Interval{Process: node, Start: now}, newest.Value, newest.Stamp, cause
		in.Send(c)
	}
}
