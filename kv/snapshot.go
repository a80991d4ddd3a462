package kv

import (
	"bytes"
	"cmp"
	"context"
	"iter"
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// A Snapshot is one state of the store. It costs nothing until it is read, and is then
// streamed a page at a time. Concurrent versions are resolved by [LastWriterWins]. Once a node has been
// added or removed it must be opened again.
type Snapshot struct {
	archive *Archive
	ring    *quorum.Ring
	nodes   quorum.Set
	view    wire.View
}

// At returns the stamp whose state the snapshot has.
func (s *Snapshot) At() hlc.Stamp { return s.view.Moment.At }

// Moment says exactly which writes the snapshot has. If its AsSeen is set, the snapshot is not a committed state, and
// can be neither kept nor restored.
func (s *Snapshot) Moment() snapshot.Moment { return s.view.Moment }

func (s *Snapshot) merge(ctx context.Context, scan wire.Scan, visit func(string, []Versions) bool) error {
	scan.View = &s.view
	_, err := s.archive.session.Merge(ctx, s.ring, s.nodes, scan, visit)
	return err
}

// Scan yields, in key order, the keys that start with prefix and are present. After an
// error it yields nothing more.
func (s *Snapshot) Scan(ctx context.Context, prefix string) iter.Seq2[Item, error] {
	return s.Range(ctx, Range{Prefix: prefix})
}

// Range is [Snapshot.Scan] for a page of keys.
func (s *Snapshot) Range(ctx context.Context, r Range) iter.Seq2[Item, error] {
	return r.items(LastWriterWins, func(scan wire.Scan, visit func(string, Versions) bool) error {
		// Every node is asked, since a plain write may have reached only some.
		return s.merge(ctx, scan, func(key string, held []Versions) bool { return visit(key, quorum.Union(held)) })
	})
}

// A Change is a key that differs between two snapshots. Where it is absent, its Value is nil.
type Change struct {
	Key      string
	From, To Item
}

// Diff yields, in key order, the keys that start with prefix and have other values in to
// than in s. After an error it yields nothing more.
func (s *Snapshot) Diff(ctx context.Context, to *Snapshot, prefix string) iter.Seq2[Change, error] {
	return func(yield func(Change, error) bool) {
		nextFrom, stopFrom := iter.Pull2(s.Scan(ctx, prefix))
		defer stopFrom()
		nextTo, stopTo := iter.Pull2(to.Scan(ctx, prefix))
		defer stopTo()
		from, fromErr, moreFrom := nextFrom()
		into, toErr, moreTo := nextTo()
		for moreFrom || moreTo {
			if err := cmp.Or(fromErr, toErr); err != nil {
				yield(Change{}, err)
				return
			}
			var c Change
			takeFrom, takeTo := moreFrom && (!moreTo || from.Key <= into.Key), moreTo && (!moreFrom || into.Key <= from.Key)
			if takeFrom {
				c.Key, c.From = from.Key, from
				from, fromErr, moreFrom = nextFrom()
			}
			if takeTo {
				c.Key, c.To = into.Key, into
				into, toErr, moreTo = nextTo()
			}
			if !slices.EqualFunc(c.From.Versions, c.To.Versions, sameValue) && !yield(c, nil) {
				return
			}
		}
	}
}

func sameValue(a, b retrolog.Version) bool {
	return a.Deleted() == b.Deleted() && bytes.Equal(a.Value, b.Value)
}

// A Verification is the outcome of comparing a snapshot's replicas.
type Verification struct {
	// Keys counts the keys present, and Differing those on which the replicas disagree.
	Keys, Differing int
	// Examples lists the first few keys on which the replicas disagree.
	Examples []string
}

// Verify reads all of the snapshot from every node that has it, and compares each key's replicas. An
// error means that a node is silent, or that its files are damaged.
func (s *Snapshot) Verify(ctx context.Context) (v Verification, err error) {
	ring, n := s.ring, s.archive.session.N()
	if _, err := s.archive.askAll(ctx, s.archive.session.Ring(), wire.Admin{}, true); err != nil {
		return v, err
	}
	err = s.merge(ctx, wire.Scan{Span: retrolog.Span{Start: wire.FirstUserKey}}, func(key string, held []Versions) bool {
		all := quorum.Union(held)
		if !all.Newest().Deleted() {
			v.Keys++
		}
		for node := range (ring.Replicas(key, n) & s.nodes).All() {
			if held[node].Deleted() && all.Deleted() { // one replica may have reclaimed a tombstone before another
				continue
			}
			if !held[node].Same(all) || !slices.EqualFunc(held[node], all, sameValue) {
				if v.Differing++; len(v.Examples) < 10 {
					v.Examples = append(v.Examples, key)
				}
				break
			}
		}
		return true
	})
	return v, err
}

// Name returns the name under which s is kept, if it was opened by one.
func (s *Snapshot) Name() string { return s.view.Name }
