// Package otelenv sets up OpenTelemetry for the command line, from its flags and the standard OTEL_*
// variables. With none of them set it makes no provider, and so opens no connection.
package otelenv

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"sync"
	"time"

	promclient "github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetricgrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetrichttp"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	promexporter "go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/exporters/stdout/stdouttrace"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"

	"github.com/mulligan-kv/mulligan/runtime"
)

// Options are what the flags add to the environment.
type Options struct {
	// Trace, if not nil, gets every span as a line of JSON.
	Trace io.Writer
	// Metrics, if not empty, is the address at which to serve Prometheus.
	Metrics string
	// Role and Version describe this process.
	Role, Version string
	// Ready, if not nil, answers /readyz at the address of Metrics.
	Ready func(context.Context) error
	// Instance sets it apart from all others. The default is random.
	Instance string
}

// An Export is a process's telemetry, on its way out.
type Export struct {
	runtime.Telemetry
	// MetricsURL is where Prometheus is served, if it is.
	MetricsURL string
	// Ignored has a complaint for each variable whose value is not supported.
	Ignored []error
	stops   []func(context.Context) error
}

// Start returns an error only if an exporter cannot be made. It does not wait for a collector.
func Start(ctx context.Context, opts Options) (*Export, error) {
	// A variable that cannot be read leaves the others standing, so its error is no reason to stop.
	process, _ := resource.New(ctx, resource.WithTelemetrySDK(), resource.WithAttributes(
		attribute.String("service.name", "mulligan"),
		attribute.String("service.version", opts.Version),
		attribute.String("service.instance.id", cmp.Or(opts.Instance, rand.Text())),
		attribute.String("mulligan.role", opts.Role),
	), resource.WithFromEnv())
	e := &Export{}
	if err := cmp.Or(e.startTraces(ctx, opts, process), e.startMetrics(ctx, opts, process)); err != nil {
		return nil, errors.Join(err, e.Stop())
	}
	return e, nil
}

// Stop flushes what is left, and gives a collector that does not answer two seconds.
func (e *Export) Stop() error {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	errs := make([]error, len(e.stops))
	var stopping sync.WaitGroup
	for i, stop := range e.stops {
		stopping.Go(func() { errs[i] = stop(ctx) })
	}
	stopping.Wait()
	return errors.Join(errs...)
}

func (e *Export) startTraces(ctx context.Context, opts Options, process *resource.Resource) (err error) {
	asked := traces.read()
	if e.Ignored = append(e.Ignored, asked.ignored...); asked.otlp == "" && opts.Trace == nil {
		return nil
	}
	options := []sdktrace.TracerProviderOption{sdktrace.WithResource(process)}
	sampler, ignored := readSampler()
	if ignored != nil {
		e.Ignored = append(e.Ignored, ignored)
		_ = os.Unsetenv(samplerVariable) // or the SDK would complain of it too, and less clearly
	}
	options = append(options, sdktrace.WithSampler(sampler))
	if opts.Trace != nil {
		file, err := stdouttrace.New(stdouttrace.WithWriter(opts.Trace))
		if err != nil {
			return err
		}
		// A file can take every span, and somebody may be watching it.
		options = append(options, sdktrace.WithBatcher(file, sdktrace.WithBlocking(), sdktrace.WithBatchTimeout(200*time.Millisecond)))
	}
	var collector sdktrace.SpanExporter
	switch asked.otlp {
	case otlpGRPC:
		collector, err = otlptracegrpc.New(ctx)
	case otlpHTTP:
		collector, err = otlptracehttp.New(ctx)
	}
	if err != nil {
		return err
	} else if collector != nil {
		options = append(options, sdktrace.WithBatcher(collector)) // which drops spans rather than wait
	}
	provider := sdktrace.NewTracerProvider(options...)
	e.TracerProvider, e.stops = provider, append(e.stops, provider.Shutdown)
	return nil
}

func (e *Export) startMetrics(ctx context.Context, opts Options, process *resource.Resource) (err error) {
	asked := metrics.read()
	e.Ignored, opts.Metrics = append(e.Ignored, asked.ignored...), PrometheusAddress(opts.Metrics)
	var collector sdkmetric.Exporter
	switch asked.otlp {
	case otlpGRPC:
		collector, err = otlpmetricgrpc.New(ctx)
	case otlpHTTP:
		collector, err = otlpmetrichttp.New(ctx)
	}
	if err != nil || collector == nil && opts.Metrics == "" {
		return err
	}
	options := []sdkmetric.Option{sdkmetric.WithResource(process)}
	if opts.Metrics != "" {
		reader, err := e.servePrometheus(opts.Metrics, opts.Ready)
		if err != nil {
			return fmt.Errorf("metrics at %q: %w", opts.Metrics, err)
		}
		options = append(options, sdkmetric.WithReader(reader))
	}
	if collector != nil {
		options = append(options, sdkmetric.WithReader(sdkmetric.NewPeriodicReader(collector)))
	}
	provider := sdkmetric.NewMeterProvider(options...)
	e.MeterProvider, e.stops = provider, append(e.stops, provider.Shutdown)
	return nil
}

// servePrometheus takes an address with no host to mean loopback.
func (e *Export) servePrometheus(address string, ready func(context.Context) error) (sdkmetric.Reader, error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	registry := promclient.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	reader, err := promexporter.New(promexporter.WithRegisterer(registry))
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", net.JoinHostPort(cmp.Or(host, "127.0.0.1"), port))
	if err != nil {
		return nil, err
	}
	routes := http.NewServeMux()
	routes.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	addProbes(routes, ready)
	server := &http.Server{Handler: routes, ReadHeaderTimeout: 5 * time.Second}
	go func() { _ = server.Serve(listener) }() // until Shutdown
	e.MetricsURL, e.stops = "http://"+listener.Addr().String()+"/metrics", append(e.stops, server.Shutdown)
	return reader, nil
}
