package client

import (
	"context"
	"reflect"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
)

// An audit warns of a job's predicates that cannot match what is stored. The zero audit, which
// a job without monitored predicates has, does nothing.
type audit struct{ predicates *monitor.Audit }

// observe is shown each write of each attempt. A nil value deletes.
func (a audit) observe(key string, value []byte) {
	if a.predicates != nil {
		a.predicates.Observe(key, value)
	}
}

// declare is shown the type of each row that a task uses through a [Table].
func (a audit) declare(key string, row reflect.Type) {
	if a.predicates != nil {
		a.predicates.Declare(key, row)
	}
}

// end gives the warnings that are still due.
func (a audit) end(ctx context.Context, finished bool) {
	if a.predicates != nil {
		a.predicates.End(ctx, finished)
	}
}

// startAudit must precede the job's clients.
func (r *run) startAudit(ctx context.Context, store *kv.Cluster) {
	warn := r.host.warner(r.id, r.OnWarning)
	if r.Mode == Unchecked {
		for _, p := range r.Predicates {
			warn(monitor.Warning{Predicate: p.Name, Cause: "it is not monitored in unchecked mode; to only report violations, turn rollback off instead"})
		}
	}
	if r.Mode != Unchecked && len(r.Predicates) > 0 {
		r.audit.predicates = monitor.StartAudit(ctx, store, r.Predicates, warn)
	}
}

// warner returns what tells the log, and also hear if that is not nil, of a job's warnings.
func (h *Host) warner(job string, hear func(monitor.Warning)) func(monitor.Warning) {
	return func(w monitor.Warning) {
		attrs := []any{"job", job, "predicate", w.Predicate}
		if w.Literal.Key != "" {
			attrs = append(attrs, "literal", w.Literal.String())
		}
		h.Log.Warn("predicate cannot match what is stored", append(attrs, "cause", w.Cause)...)
		if hear != nil {
			hear(w)
		}
	}
}
