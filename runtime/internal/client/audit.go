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

// startAudit must precede the job's clients. It returns what to call with the job's result
// once they have stopped.
func (r *run) startAudit(ctx context.Context, store *kv.Cluster) (end func(error)) {
	if r.Mode == Unchecked {
		for _, p := range r.Predicates {
			r.warn(monitor.Warning{Predicate: p.Name, Cause: "it is not monitored in unchecked mode; to only report violations, turn rollback off instead"})
		}
	}
	if r.Mode == Unchecked || len(r.Predicates) == 0 {
		return func(error) {}
	}
	r.audit.predicates = monitor.StartAudit(ctx, store, r.Predicates, r.warn)
	return func(err error) { r.audit.predicates.End(ctx, err == nil) }
}

func (r *run) warn(w monitor.Warning) {
	attrs := []any{"job", r.id, "predicate", w.Predicate}
	if w.Literal.Key != "" {
		attrs = append(attrs, "literal", w.Literal.String())
	}
	r.host.Log.Warn("predicate cannot match what is stored", append(attrs, "cause", w.Cause)...)
	if r.OnWarning != nil {
		r.OnWarning(w)
	}
}
