package monitor

import (
	"bytes"
	"context"
	"reflect"
	"sync"
	"sync/atomic"

	"github.com/mulligan-kv/mulligan/internal/store/rule"
	"github.com/mulligan-kv/mulligan/kv"
)

// enoughMisfits is how many written values must miss a literal before a running job is warned.
const enoughMisfits = 100

// An Audit warns of each literal that cannot match what a job stores, at most once. It is safe for concurrent use.
//
// Programs need not use it. The runtime starts one for every job that has predicates, and [Start] does if
// [Config.OnWarning] is set.
type Audit struct {
	store     *kv.Cluster
	inquiries []*inquiry
	index     rule.Trie[*inquiry]
	open      atomic.Int64 // how many inquiries are not closed

	surveying  sync.WaitGroup // the first scan
	stopSurvey context.CancelFunc

	mu       sync.Mutex
	warn     func(Warning)
	surveyed bool // the first scan is over, and can clear no more literals
}

// An inquiry is what an audit knows of one literal.
type inquiry struct {
	suspect
	closed atomic.Bool // it is proven or warned of
	types  sync.Map    // has each reflect.Type that was declared for its rows

	// The audit's lock guards the rest.
	best    sighting // the first of the greatest fit
	misfits int      // among the written values
}

// StartAudit begins an audit, and scans the store in the background until ctx ends. The caller must call [Audit.End].
// The audit calls warn with one warning at a time, and never after End. It skips any predicate that is not valid.
func StartAudit(ctx context.Context, store *kv.Cluster, predicates []Predicate, warn func(Warning)) *Audit {
	a := newAudit(store, predicates, warn)
	ctx, a.stopSurvey = context.WithCancel(ctx)
	a.surveying.Go(func() {
		// A field that every row lacks may only be waiting for the job to set it.
		a.survey(ctx, fit.lasting)
		a.mu.Lock()
		defer a.mu.Unlock()
		a.surveyed = true
	})
	return a
}

func newAudit(store *kv.Cluster, predicates []Predicate, warn func(Warning)) *Audit {
	a := &Audit{store: store, warn: warn}
	for _, p := range predicates {
		for _, s := range p.suspects() {
			if s.Op == OpPresent && s.Field == "" && !s.globbed() {
				continue // any value suits it, and so does none
			}
			q := &inquiry{suspect: s}
			a.inquiries = append(a.inquiries, q)
			a.index.Insert(s.pattern.Prefix, q)
		}
	}
	a.open.Store(int64(len(a.inquiries)))
	return a
}

// Observe shows the audit a write; a nil value deletes. Once every literal is proven or warned
// of, it costs one atomic load.
func (a *Audit) Observe(key string, value []byte) {
	a.matching(key, func(q *inquiry) {
		f := q.fitOf(value)
		a.mu.Lock()
		defer a.mu.Unlock()
		if a.note(q, sighting{f, key, value}); f.misfit() {
			q.misfits++
		}
		if a.surveyed && q.misfits >= enoughMisfits && q.best.fit.lasting() {
			a.accuse(q)
		}
	})
}

// Declare tells the audit that key is for the JSON encoding of a value of type row. A field of
// that type is then not warned of, even if it is left out of every row.
func (a *Audit) Declare(key string, row reflect.Type) {
	a.matching(key, func(q *inquiry) {
		if _, known := q.types.LoadOrStore(row, nil); known {
			return
		}
		f := keyOnly
		if len(q.path) > 0 {
			f = fitOfType(q.path, row)
		}
		a.mu.Lock()
		defer a.mu.Unlock()
		a.note(q, sighting{fit: f, key: key})
	})
}

// End gives the warnings that are still due, after the job's last write. If the job finished,
// End scans the store again for the literals in doubt, until ctx ends, as other processes may
// have written their keys. Otherwise it waits for no scan, and a key that was never seen is
// no fault.
func (a *Audit) End(ctx context.Context, finished bool) {
	if !finished {
		a.stopSurvey()
	}
	a.surveying.Wait()
	a.stopSurvey()
	if finished {
		a.scan(ctx, a.doubted(), func(q *inquiry, _ fit) {
			if q.atFault() {
				a.accuse(q)
			}
		})
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, q := range a.inquiries {
		if q.misfits > 0 && q.atFault() {
			a.accuse(q)
		}
		a.close(q)
	}
}

// survey scans the store before a job has had its say. It warns of globs that match nothing,
// and of the misfits that are damning.
func (a *Audit) survey(ctx context.Context, damning func(fit) bool) {
	a.scan(ctx, a.inquiries, func(q *inquiry, stored fit) {
		if q.atFault() && (q.best.fit == noKey && q.globbed() || stored.misfit() && damning(q.best.fit)) {
			a.accuse(q)
		}
	})
}

// doubted returns the open inquiries that would end in a warning as they stand.
func (a *Audit) doubted() (doubted []*inquiry) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, q := range a.inquiries {
		if !q.closed.Load() && q.atFault() {
			doubted = append(doubted, q)
		}
	}
	return doubted
}

// atFault reports whether the literal deserves a warning, if there is no more to see. One that
// forbids a key or field to be present is at its healthiest when there is none.
func (q *inquiry) atFault() bool {
	switch q.best.fit {
	case noKey:
		return q.Op != OpPresent || q.globbed()
	case fieldMissing:
		return q.Op != OpPresent
	}
	return q.best.fit.lasting()
}

// matching calls visit with each open inquiry whose pattern key fits.
func (a *Audit) matching(key string, visit func(*inquiry)) {
	if a.open.Load() == 0 {
		return
	}
	a.index.Along(key, func(q *inquiry, rest string) {
		if !q.closed.Load() && q.matches(rest) {
			visit(q)
		}
	})
}

// matches takes what follows the pattern's prefix in a key.
func (q *inquiry) matches(rest string) bool {
	_, ok := q.pattern.Match(rest, make([]string, 0, 4))
	return ok
}

// note adds to what is known of a literal. Like accuse and close, it needs the lock.
func (a *Audit) note(q *inquiry, seen sighting) {
	switch {
	case seen.fit == rightKind:
		a.close(q)
	case seen.fit > q.best.fit:
		q.best = sighting{seen.fit, seen.key, bytes.Clone(seen.value)}
	case seen.fit == fieldMissing && q.best.fit == fieldUndeclared && q.best.value == nil:
		q.best.key, q.best.value = seen.key, bytes.Clone(seen.value) // a row shows which fields there are
	}
}

func (a *Audit) accuse(q *inquiry) {
	if a.close(q) {
		a.warn(q.warning(q.best))
	}
}

func (a *Audit) close(q *inquiry) (wasOpen bool) {
	if wasOpen = !q.closed.Swap(true); wasOpen {
		a.open.Add(-1)
	}
	return wasOpen
}
