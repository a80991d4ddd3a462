package main

import (
	"errors"
	"sync"

	"github.com/spf13/cobra"
	"go.opentelemetry.io/otel"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/otelenv"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/runtime"
)

type telemetryFlags struct{ trace, metrics string }

func (f *telemetryFlags) bind(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.trace, "trace", "", "write spans to this `FILE`, as JSON lines")
	cmd.Flags().StringVar(&f.metrics, "metrics", "", "serve Prometheus metrics at this `ADDRESS`, such as :9464")
}

// with calls do with the telemetry that the flags and the environment ask for, and then flushes it.
func (f *telemetryFlags) with(cmd *cobra.Command, do func(runtime.Telemetry) error) (err error) {
	opts := otelenv.Options{Metrics: f.metrics, Role: cmd.Name(), Version: version()}
	var file *render.File
	if f.trace != "" {
		if file, err = render.CreateFile("trace", f.trace); err != nil {
			return err
		}
		defer file.Discard()
		opts.Trace = file
	}
	// A collector's trouble is not the job's.
	var once sync.Once
	warn := func(err error) {
		once.Do(func() { cmd.PrintErrln("warning: telemetry:", text.Printable(err.Error())) })
	}
	otel.SetErrorHandler(otel.ErrorHandlerFunc(warn))

	exported, err := otelenv.Start(cmd.Context(), opts)
	if err != nil {
		return usage.Error{Err: err}
	}
	if exported.MetricsURL != "" {
		cmd.PrintErrln("metrics at", exported.MetricsURL)
	}
	err = do(exported.Telemetry)
	if stopErr := exported.Stop(); stopErr != nil {
		warn(stopErr)
	}
	if file == nil || usage.Is(err) { // if nothing ran, an earlier file stays as it was
		return err
	}
	return errors.Join(err, file.Keep())
}
