package tally

import (
	"context"
	"errors"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
)

// Metrics count what a process's clients do. docs/observability.md lists them.
type Metrics struct {
	commits, attempts, violations metric.Int64Counter
	detection, pause              metric.Float64Histogram
	lag                           metric.Float64ObservableGauge
	meter                         metric.Meter
}

// NewMetrics registers them with meter.
func NewMetrics(meter metric.Meter) (*Metrics, error) {
	m := &Metrics{meter: meter}
	var errs []error
	counter := func(name, description string) metric.Int64Counter {
		c, err := meter.Int64Counter(name, metric.WithDescription(description))
		errs = append(errs, err)
		return c
	}
	seconds := func(name, description string) metric.Float64Histogram {
		h, err := meter.Float64Histogram(name, metric.WithDescription(description), metric.WithUnit("s"),
			metric.WithExplicitBucketBoundaries(.001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 10))
		errs = append(errs, err)
		return h
	}
	m.commits = counter("mulligan.commits", "Tasks committed.")
	m.attempts = counter("mulligan.attempts", "Attempts made.")
	m.violations = counter("mulligan.violations", "Violations found, by predicate.")
	m.detection = seconds("mulligan.detection.time", "From the write that completed a violation until it was found.")
	m.pause = seconds("mulligan.pause.time", "How long a client was paused.")
	lag, err := meter.Float64ObservableGauge("mulligan.job.lag", metric.WithUnit("s"),
		metric.WithDescription("The age of the oldest write that a follower has yet to take in, by job."))
	m.lag = lag
	return m, errors.Join(append(errs, err)...)
}

// GaugeLag exports a follower's lag until the registration is ended. If measure returns false, the lag is left out.
func (m *Metrics) GaugeLag(job string, measure func(context.Context) (time.Duration, bool)) (metric.Registration, error) {
	return m.meter.RegisterCallback(func(ctx context.Context, o metric.Observer) error {
		lag, known := measure(ctx)
		if known {
			o.ObserveFloat64(m.lag, lag.Seconds(), metric.WithAttributes(attribute.String("job", job)))
		}
		return nil
	}, m.lag)
}

func (m *Metrics) event(e Event) {
	ctx := context.Background()
	switch e.Kind {
	case Stamped, Abandoned:
		m.attempts.Add(ctx, 1)
	case Committed:
		m.commits.Add(ctx, 1)
	case Resumed:
		m.pause.Record(ctx, e.At.Sub(e.Began).Seconds())
	}
}

func (m *Metrics) violation(predicate string, detection time.Duration) {
	m.violations.Add(context.Background(), 1, metric.WithAttributes(attribute.String("predicate", predicate)))
	m.detection.Record(context.Background(), detection.Seconds())
}
