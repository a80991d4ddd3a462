package runtime

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	metricnoop "go.opentelemetry.io/otel/metric/noop"
	"go.opentelemetry.io/otel/trace"
	tracenoop "go.opentelemetry.io/otel/trace/noop"
)

// Telemetry says where a process's traces, metrics and logs go. What is nil goes nowhere: the runtime
// neither reads nor sets any global. docs/observability.md lists what is emitted.
type Telemetry struct {
	// TracerProvider gets a trace of each rollback, from the coordinator's process, and a span of each
	// attempt that its sampler chooses, from the job's.
	TracerProvider trace.TracerProvider
	MeterProvider  metric.MeterProvider
	// Logger hears of what an operator should know: nodes that come and go, and epochs that end.
	Logger *slog.Logger
}

const instrumentation = "github.com/mulligan-kv/mulligan"

// instruments are a Telemetry made ready for use.
type instruments struct {
	tracer trace.Tracer
	traced bool
	meter  metric.Meter
	log    *slog.Logger

	commits, attempts, violations, rollbacks metric.Int64Counter
	detection, pause                         metric.Float64Histogram
}

func (t Telemetry) instruments() (*instruments, error) {
	in := &instruments{traced: t.TracerProvider != nil, log: cmp.Or(t.Logger, slog.New(slog.DiscardHandler))}
	if t.TracerProvider == nil {
		t.TracerProvider = tracenoop.NewTracerProvider()
	}
	if t.MeterProvider == nil {
		t.MeterProvider = metricnoop.NewMeterProvider()
	}
	in.tracer, in.meter = t.TracerProvider.Tracer(instrumentation), t.MeterProvider.Meter(instrumentation)

	var errs []error
	counter := func(name, description string) metric.Int64Counter {
		c, err := in.meter.Int64Counter(name, metric.WithDescription(description))
		errs = append(errs, err)
		return c
	}
	seconds := func(name, description string) metric.Float64Histogram {
		h, err := in.meter.Float64Histogram(name, metric.WithDescription(description), metric.WithUnit("s"),
			metric.WithExplicitBucketBoundaries(.001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 10))
		errs = append(errs, err)
		return h
	}
	in.commits = counter("mulligan.commits", "Tasks committed.")
	in.attempts = counter("mulligan.attempts", "Attempts made.")
	in.violations = counter("mulligan.violations", "Violations found, by predicate.")
	in.rollbacks = counter("mulligan.rollbacks", "Rollbacks finished, by strategy.")
	in.detection = seconds("mulligan.detection.time", "From the write that completed a violation until it was found.")
	in.pause = seconds("mulligan.pause.time", "How long a client was paused.")
	return in, errors.Join(errs...)
}

func (in *instruments) event(e Event) {
	ctx := context.Background()
	switch e.Kind {
	case Stamped, Abandoned:
		in.attempts.Add(ctx, 1)
	case Committed:
		in.commits.Add(ctx, 1)
	case Resumed:
		in.pause.Record(ctx, e.At.Sub(e.Began).Seconds())
	}
}

func (in *instruments) violation(predicate string, detection time.Duration) {
	in.violations.Add(context.Background(), 1, metric.WithAttributes(attribute.String("predicate", predicate)))
	in.detection.Record(context.Background(), detection.Seconds())
}

// gauge has the coordinator's gauges read whenever metrics are collected.
func (p *coordinatorProcess) gauge() (metric.Registration, error) {
	meter := p.instruments.meter
	lag, lagErr := meter.Float64ObservableGauge("mulligan.horizon.lag", metric.WithUnit("s"),
		metric.WithDescription("How far the horizon is behind the time, while an attempt waits for it."))
	window, windowErr := meter.Int64ObservableGauge("mulligan.window.size", metric.WithUnit("By"),
		metric.WithDescription("The size of a node's retrolog."))
	backlog, backlogErr := meter.Int64ObservableGauge("mulligan.repair.backlog",
		metric.WithDescription("Tasks that survived while a node was absent, and that it has yet to catch up on."))
	if err := errors.Join(lagErr, windowErr, backlogErr); err != nil {
		return nil, err
	}
	return meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		p.mu.Lock()
		defer p.mu.Unlock()
		o.ObserveFloat64(lag, p.core.horizonLag(p.now()).Seconds())
		for id := range p.core.nodes {
			node := metric.WithAttributes(attribute.Int("node", id))
			o.ObserveInt64(window, p.core.nodes[id].windowBytes, node)
			o.ObserveInt64(backlog, p.core.nodes[id].missed, node)
		}
		return nil
	}, lag, window, backlog)
}

func (c *coordinator) horizonLag(now time.Time) time.Duration {
	for _, m := range c.members {
		if m.last.After(c.marks.Horizon) {
			// The horizon stands still between jobs, which is no lag.
			return max(0, c.wall(now).Sub(max(c.marks.Horizon.Time, m.docket.since).Wall()))
		}
	}
	return 0
}

// tell emits what there is to say of a tick.
func (in *instruments) tell(out *effects) {
	for i := range out.decided {
		if r := &out.decided[i]; len(r.Violations) == 0 {
			in.log.Warn("epoch ended", "cause", r.Predicate, "rollback", r.ID, "clients", len(r.AffectedClients))
		}
	}
	for _, change := range out.nodeChanges {
		in.log.Info("node changed state", "node", change.node, "state", change.state)
	}
	for i := range out.finished {
		r := &out.finished[i]
		traceRollback(in.tracer, r)
		in.rollbacks.Add(context.Background(), 1, metric.WithAttributes(attribute.String("strategy", string(r.Strategy))))
		in.log.Debug("rolled back", "rollback", r.ID, "predicate", r.Predicate, "t_violate", r.TViolate, "keys", r.Keys)
	}
}
