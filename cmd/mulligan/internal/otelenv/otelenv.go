// Package otelenv sets up OpenTelemetry for the command line, from its flags and the standard OTEL_*
// variables. With none of them set it makes no provider, and so opens no connection.
package otelenv

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"time"

	promclient "github.com/prometheus/client_golang/prometheus"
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
}

// An Export is a process's telemetry, on its way out.
type Export struct {
	runtime.Telemetry
	// MetricsURL is where Prometheus is served, if it is.
	MetricsURL string
	stops      []func(context.Context) error
}

// Start returns an error only for a setting that makes no sense. It does not wait for a collector.
func Start(ctx context.Context, opts Options) (*Export, error) {
	// A variable that cannot be read leaves the others standing, so its error is no reason to stop.
	process, _ := resource.New(ctx, resource.WithAttributes(
		attribute.String("service.name", "mulligan"),
		attribute.String("service.version", opts.Version),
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

// A signal is a kind of telemetry, as the variables' names spell it.
type signal string

const (
	traces  signal = "TRACES"
	metrics signal = "METRICS"
)

// An exporter is where a signal goes.
type exporter string

const (
	none       exporter = "none"
	otlpGRPC   exporter = "grpc"
	otlpHTTP   exporter = "http/protobuf"
	prometheus exporter = "prometheus"
)

func (s signal) otlp(setting string) string {
	return cmp.Or(os.Getenv("OTEL_EXPORTER_OTLP_"+string(s)+"_"+setting), os.Getenv("OTEL_EXPORTER_OTLP_"+setting))
}

func (s signal) exporter() (exporter, error) {
	variable := "OTEL_" + string(s) + "_EXPORTER"
	switch name := strings.ToLower(os.Getenv(variable)); {
	case strings.EqualFold(os.Getenv("OTEL_SDK_DISABLED"), "true"), name == "none", name == "" && s.otlp("ENDPOINT") == "":
		return none, nil
	case name == "prometheus" && s == metrics:
		return prometheus, nil
	case name != "" && name != "otlp":
		return none, fmt.Errorf("%s=%q is not supported; use otlp or none", variable, name)
	}
	protocol := exporter(cmp.Or(strings.ToLower(s.otlp("PROTOCOL")), string(otlpHTTP)))
	if protocol != otlpGRPC && protocol != otlpHTTP {
		return none, fmt.Errorf("the OTLP protocol %q is not supported; set OTEL_EXPORTER_OTLP_PROTOCOL to %s or %s", protocol, otlpHTTP, otlpGRPC)
	}
	return protocol, nil
}

func (e *Export) startTraces(ctx context.Context, opts Options, process *resource.Resource) error {
	kind, err := traces.exporter()
	if err != nil || kind == none && opts.Trace == nil {
		return err
	}
	options := []sdktrace.TracerProviderOption{sdktrace.WithResource(process)}
	if os.Getenv("OTEL_TRACES_SAMPLER") == "" {
		options = append(options, sdktrace.WithSampler(sdktrace.ParentBased(fewAttempts{sdktrace.TraceIDRatioBased(0.01)})))
	}
	if opts.Trace != nil {
		file, err := stdouttrace.New(stdouttrace.WithWriter(opts.Trace))
		if err != nil {
			return err
		}
		options = append(options, sdktrace.WithBatcher(file, sdktrace.WithBlocking())) // a file can take every span
	}
	var collector sdktrace.SpanExporter
	switch kind {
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

// fewAttempts samples every rollback, and a share of the attempts, which come by the million.
type fewAttempts struct{ share sdktrace.Sampler }

func (s fewAttempts) ShouldSample(p sdktrace.SamplingParameters) sdktrace.SamplingResult {
	if p.Name == "mulligan.attempt" {
		return s.share.ShouldSample(p)
	}
	return sdktrace.AlwaysSample().ShouldSample(p)
}

func (s fewAttempts) Description() string { return "FewAttempts{" + s.share.Description() + "}" }

func (e *Export) startMetrics(ctx context.Context, opts Options, process *resource.Resource) error {
	kind, err := metrics.exporter()
	var collector sdkmetric.Exporter
	switch kind {
	case otlpGRPC:
		collector, err = otlpmetricgrpc.New(ctx)
	case otlpHTTP:
		collector, err = otlpmetrichttp.New(ctx)
	case prometheus:
		opts.Metrics = cmp.Or(opts.Metrics, net.JoinHostPort(os.Getenv("OTEL_EXPORTER_PROMETHEUS_HOST"), cmp.Or(os.Getenv("OTEL_EXPORTER_PROMETHEUS_PORT"), "9464")))
	}
	if err != nil || collector == nil && opts.Metrics == "" {
		return err
	}
	options := []sdkmetric.Option{sdkmetric.WithResource(process)}
	if opts.Metrics != "" {
		reader, err := e.servePrometheus(opts.Metrics)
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
func (e *Export) servePrometheus(address string) (sdkmetric.Reader, error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	registry := promclient.NewRegistry()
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
	server := &http.Server{Handler: routes, ReadHeaderTimeout: 5 * time.Second}
	go func() { _ = server.Serve(listener) }() // until Shutdown
	e.MetricsURL, e.stops = "http://"+listener.Addr().String()+"/metrics", append(e.stops, server.Shutdown)
	return reader, nil
}
