package runtime

import (
	"context"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"
)

// A spanID names a sampled span in another process. It is zero if there is none.
type spanID struct {
	Trace trace.TraceID
	Span  trace.SpanID
}

// traceAttempt starts an attempt's span, under which the task may start its own.
func (c *client) traceAttempt(ctx context.Context, t *task) (context.Context, trace.Span) {
	if !c.run.instruments.traced {
		return ctx, trace.SpanFromContext(context.Background())
	}
	ctx, span := c.run.instruments.tracer.Start(ctx, "mulligan.attempt")
	if span.IsRecording() {
		span.SetAttributes(attribute.String("mulligan.job", c.run.Name), attribute.Int("mulligan.task", t.id),
			attribute.Int("mulligan.client", c.id), attribute.Int("mulligan.losses", t.losses))
	}
	return ctx, span
}

func sampled(span trace.Span) spanID {
	if s := span.SpanContext(); s.IsSampled() {
		return spanID{s.TraceID(), s.SpanID()}
	}
	return spanID{}
}

func (id spanID) link() trace.Link {
	return trace.Link{SpanContext: trace.NewSpanContext(trace.SpanContextConfig{TraceID: id.Trace, SpanID: id.Span, TraceFlags: trace.FlagsSampled, Remote: true})}
}

// traceRollback emits the trace of a finished rollback, and notes its id in r.
// Making the spans afterwards, from recorded times, keeps the tracer off the path
// that paused clients wait on.
func traceRollback(tracer trace.Tracer, r *Rollback) {
	span := func(parent context.Context, name string, began time.Time, took time.Duration, attrs ...attribute.KeyValue) context.Context {
		ctx, s := tracer.Start(parent, name, trace.WithTimestamp(began), trace.WithAttributes(attrs...))
		s.End(trace.WithTimestamp(began.Add(took)))
		return ctx
	}
	p := r.Phases
	began, journaled := r.Detected.Add(-p.Detect), r.Detected.Add(p.Decide)
	root, whole := tracer.Start(context.Background(), "mulligan.rollback", trace.WithTimestamp(began), trace.WithLinks(r.links...), trace.WithAttributes(
		attribute.Int64("mulligan.rollback.id", int64(r.ID)),
		attribute.String("mulligan.job", r.Job),
		attribute.String("mulligan.predicate", r.Predicate),
		attribute.String("mulligan.t_violate", r.TViolate.String()),
		attribute.String("mulligan.strategy", string(r.Strategy)),
		attribute.IntSlice("mulligan.affected_clients", r.AffectedClients),
		attribute.Int("mulligan.keys", r.Keys),
		attribute.Int("mulligan.attempts", len(r.Undone))))
	defer whole.End(trace.WithTimestamp(journaled.Add(max(p.Swap, p.Pause+p.Resume))))
	id := trace.SpanContextFromContext(root)
	if !id.IsSampled() {
		return
	}
	r.TraceID = id.TraceID().String()

	span(root, "mulligan.detect", began, p.Detect, attribute.Int("mulligan.violations", len(r.Violations)))
	span(root, "mulligan.decide", r.Detected, p.Decide)
	span(root, "mulligan.pause", journaled, p.Pause)
	swap := span(root, "mulligan.swap", journaled, p.Swap)
	for _, s := range r.Swaps {
		node, keys := attribute.Int("mulligan.node", s.Node), attribute.Int("mulligan.keys", s.Keys)
		span(swap, "mulligan.node.snapshot", s.Began, s.Snapshot, node, keys)
		span(swap, "mulligan.node.swap", s.Began.Add(s.Snapshot), s.Swap, node, keys, attribute.String("mulligan.swap.method", string(s.Method)))
	}
	span(root, "mulligan.resume", journaled.Add(p.Pause), p.Resume)
}
