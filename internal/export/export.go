// Package export sets up OpenTelemetry for the command line, from its flags and the standard OTEL_*
// variables. With none of them set it makes no provider, and so opens no connection.
package export

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/sdk/resource"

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
