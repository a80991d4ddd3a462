package main

import (
	"context"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/stdout/stdouttrace"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
)

// tracing is where a command's spans go.
type tracing struct {
	provider trace.TracerProvider // nil if they go nowhere
	// finish flushes them. If the job never ran, an earlier file stays as it was.
	finish func(neverRan bool) error
}

func startTracing(path string) (tracing, error) {
	if path == "" {
		return tracing{finish: func(bool) error { return nil }}, nil
	}
	file, err := createOutFile("trace", path)
	if err != nil {
		return tracing{}, err
	}
	exporter, err := stdouttrace.New(stdouttrace.WithWriter(file))
	if err != nil {
		file.discard()
		return tracing{}, err
	}
	provider := sdktrace.NewTracerProvider(
		sdktrace.WithBatcher(exporter, sdktrace.WithBlocking()), // a file can take every span
		sdktrace.WithResource(resource.NewSchemaless(attribute.String("service.name", "mulligan"))))
	return tracing{provider, func(neverRan bool) error {
		defer file.discard()
		if err := provider.Shutdown(context.Background()); err != nil || neverRan {
			return err
		}
		return file.keep()
	}}, nil
}
