package monitor

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
)

// The bounds on an audit's scan.
const (
	maxScanKeys = 10_000          // under one prefix
	maxScanTime = 3 * time.Second // for all prefixes together
)

// scan looks in the store for values that suit the inquiries. For each whose keys it has read
// to the last, it calls judge under the lock, with the greatest fit among them.
func (a *Audit) scan(ctx context.Context, inquiries []*inquiry, judge func(q *inquiry, stored fit)) {
	if len(inquiries) == 0 || ctx.Err() != nil {
		return
	}
	reader, err := a.store.Client(kv.ClientConfig{R: 1})
	if err != nil {
		return
	}
	defer reader.Close()
	ctx, cancel := context.WithTimeout(ctx, maxScanTime)
	defer cancel()

	// Nested prefixes are not merged, or a wide pattern would use up the bound of a narrow one.
	byPrefix := map[string][]*inquiry{}
	for _, q := range inquiries {
		byPrefix[q.pattern.Prefix] = append(byPrefix[q.pattern.Prefix], q)
	}
	for _, prefix := range slices.Sorted(maps.Keys(byPrefix)) {
		if ctx.Err() != nil {
			return
		}
		group := byPrefix[prefix]
		found, whole := scanPrefix(ctx, reader, prefix, group)
		a.mu.Lock()
		for i, q := range group {
			if whole || !found[i].fit.misfit() { // part of a table can clear a literal, but not condemn it
				a.note(q, found[i])
			}
			if whole {
				judge(q, found[i].fit)
			}
		}
		a.mu.Unlock()
	}
}

// scanPrefix returns the best sighting for each of the inquiries, whose patterns have this
// prefix, and whether it read all the keys that could matter.
func scanPrefix(ctx context.Context, reader *kv.Client, prefix string, group []*inquiry) (found []sighting, whole bool) {
	found = make([]sighting, len(group))
	if !slices.ContainsFunc(group, func(q *inquiry) bool { return !q.closed.Load() }) {
		return found, true
	}
	keys := 0
	for item, err := range reader.Scan(ctx, prefix) {
		if keys++; err != nil || ctx.Err() != nil || keys > maxScanKeys {
			return found, false
		}
		more := false
		for i, q := range group {
			if q.closed.Load() || found[i].fit == rightKind {
				continue
			}
			if q.matches(item.Key[len(prefix):]) {
				if f := q.fitOf(item.Value); f > found[i].fit {
					found[i] = sighting{f, item.Key, item.Value}
				}
			}
			// A pattern without variables is its own prefix, and so the first key or none.
			more = more || found[i].fit != rightKind && len(q.pattern.Vars) > 0
		}
		if !more {
			break
		}
	}
	return found, true
}
