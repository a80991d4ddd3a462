package coordinator

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/mulligan-kv/mulligan/runtime/internal/journal"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// Telemetry says where the coordinator's traces, metrics and logs go.
type Telemetry struct {
	Tracer trace.Tracer
	Meter  metric.Meter
	Log    *slog.Logger
}

// gauge has the coordinator's gauges read whenever metrics are collected.
func (s *Server) gauge() (metric.Registration, error) {
	meter := s.telemetry.Meter
	lag, lagErr := meter.Float64ObservableGauge("mulligan.horizon.lag", metric.WithUnit("s"),
		metric.WithDescription("How far the horizon is behind the time, while an attempt waits for it."))
	window, windowErr := meter.Int64ObservableGauge("mulligan.window.size", metric.WithUnit("By"),
		metric.WithDescription("The size of a node's retrolog."))
	backlog, backlogErr := meter.Int64ObservableGauge("mulligan.repair.backlog",
		metric.WithDescription("Tasks that survived while a node was absent, and that it has yet to catch up on."))
	var countErr error
	s.rollbacks, countErr = meter.Int64Counter("mulligan.rollbacks", metric.WithDescription("Rollbacks finished, by strategy."))
	if err := errors.Join(countErr, lagErr, windowErr, backlogErr); err != nil {
		return nil, err
	}
	return meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		s.mu.Lock()
		defer s.mu.Unlock()
		o.ObserveFloat64(lag, s.core.horizonLag(s.now()).Seconds())
		for id := range s.core.nodes {
			node := metric.WithAttributes(attribute.Int("node", id))
			o.ObserveInt64(window, s.core.nodes[id].windowBytes, node)
			o.ObserveInt64(backlog, s.core.nodes[id].missed, node)
		}
		return nil
	}, lag, window, backlog)
}

func (c *coordinator) horizonLag(now time.Time) time.Duration {
	for _, m := range c.clients {
		if m.last.After(c.marks.Horizon) {
			// The horizon stands still between jobs, which is no lag.
			return max(0, c.wall(now).Sub(max(c.marks.Horizon.Time, m.job.since).Wall()))
		}
	}
	return 0
}

// tell emits what there is to say of a tick.
func (s *Server) tell(out *effects) {
	for i := range out.decided {
		switch r := &out.decided[i]; {
		case len(r.Violations) > 0:
		case r.Strategy == protocol.Selective:
			s.telemetry.Log.Warn("clients expelled", "cause", r.Predicate, "job", r.Job, "rollback", r.ID, "clients", len(r.AffectedClients))
		default:
			s.telemetry.Log.Warn("epoch ended", "cause", r.Predicate, "rollback", r.ID, "clients", len(r.AffectedClients))
		}
	}
	for _, warning := range out.warnings {
		s.telemetry.Log.Warn(warning)
	}
	for _, change := range out.nodeChanges {
		s.telemetry.Log.Info("node changed state", "node", change.node, "state", change.state)
	}
	for i := range out.finished {
		r := &out.finished[i]
		traceRollback(s.telemetry.Tracer, r)
		s.rollbacks.Add(context.Background(), 1, metric.WithAttributes(attribute.String("strategy", string(r.Strategy))))
		s.telemetry.Log.Debug("rolled back", "rollback", r.ID, "predicate", r.Predicate, "t_violate", r.TViolate, "keys", r.Keys)
	}
}

func link(id protocol.SpanID) trace.Link {
	return trace.Link{SpanContext: trace.NewSpanContext(trace.SpanContextConfig{TraceID: id.Trace, SpanID: id.Span, TraceFlags: trace.FlagsSampled, Remote: true})}
}

// linksPerSpan is the limit beyond which SDKs drop links, unless told otherwise.
const linksPerSpan = 128

// traceRollback emits the trace of a finished rollback, and notes its id in r.
// Making the spans afterwards, from recorded times, keeps the tracer off the path
// that paused clients wait on.
func traceRollback(tracer trace.Tracer, r *journal.Rollback) {
	span := func(parent context.Context, name string, began time.Time, took time.Duration, attrs ...attribute.KeyValue) context.Context {
		ctx, s := tracer.Start(parent, name, trace.WithTimestamp(began), trace.WithAttributes(attrs...))
		s.End(trace.WithTimestamp(began.Add(took)))
		return ctx
	}
	p, own := r.Phases, min(len(r.Links), linksPerSpan)
	began, journaled := r.Detected.Add(-p.Detect), r.Detected.Add(p.Decide)
	root, whole := tracer.Start(context.Background(), "mulligan.rollback", trace.WithTimestamp(began), trace.WithLinks(r.Links[:own]...), trace.WithAttributes(
		attribute.Int64("mulligan.rollback.id", int64(r.ID)),
		attribute.String("mulligan.job", r.Job),
		attribute.String("mulligan.predicate", r.Predicate),
		attribute.String("mulligan.t_violate", r.TViolate.String()),
		attribute.String("mulligan.strategy", string(r.Strategy)),
		attribute.IntSlice("mulligan.affected_clients", r.AffectedClients),
		attribute.Int("mulligan.keys", r.Keys),
		attribute.Int("mulligan.links", len(r.Links)),
		attribute.Int("mulligan.attempts", len(r.Undone))))
	defer whole.End(trace.WithTimestamp(journaled.Add(max(p.Swap, p.Pause+p.Resume))))
	id := trace.SpanContextFromContext(root)
	if !id.IsSampled() {
		return
	}
	r.TraceID = id.TraceID().String()

	for links := range slices.Chunk(r.Links[own:], linksPerSpan) {
		_, more := tracer.Start(root, "mulligan.links", trace.WithTimestamp(r.Detected), trace.WithLinks(links...))
		more.End(trace.WithTimestamp(r.Detected))
	}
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
