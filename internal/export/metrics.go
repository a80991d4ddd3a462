package export

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/http"
	"os"
	"time"

	promclient "github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetricgrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetrichttp"
	promexporter "go.opentelemetry.io/otel/exporters/prometheus"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/resource"
)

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
