package export

import (
	"context"
	"os"

	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/exporters/stdout/stdouttrace"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
)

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
