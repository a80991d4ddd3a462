package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"sync"

	"github.com/spf13/cobra"
	"go.opentelemetry.io/otel"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/otelenv"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/internal/store/clusterfile"
	"github.com/mulligan-kv/mulligan/internal/store/rpc"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/runtime"
)

type telemetryFlags struct{ trace, metrics string }

func (f *telemetryFlags) bind(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.trace, "trace", "", "write spans to this `FILE`, as JSON lines")
	f.bindMetrics(cmd)
}

func (f *telemetryFlags) bindMetrics(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.metrics, "metrics", "", "serve /metrics for Prometheus, /healthz, and for a server /readyz, at this `ADDRESS`, such as :9464")
}

// with calls do with the telemetry that the flags and the environment ask for. The trace file appears once it is whole.
func (f *telemetryFlags) with(cmd *cobra.Command, do func(runtime.Telemetry) error) error {
	if f.trace == "" {
		return f.export(cmd, otelenv.Options{}, do)
	}
	file, err := render.CreateFile("trace", f.trace, cmd.OutOrStdout())
	if err != nil {
		return err
	}
	defer file.Discard()
	if err = f.export(cmd, otelenv.Options{Trace: file}, do); usage.Is(err) { // if nothing ran, an earlier file stays as it was
		return err
	}
	return errors.Join(err, file.Keep())
}

// serve is with for a server of the cluster at path. It may never end in good order, so its trace file grows as it goes.
func (f *telemetryFlags) serve(cmd *cobra.Command, path string, id int, do func(runtime.Telemetry) error) error {
	cluster, err := clusterfile.Load(path)
	if err != nil {
		return usage.Error{Err: err}
	}
	readiness := new(runtime.Readiness)
	opts := otelenv.Options{Instance: fmt.Sprintf("%s-%s/%s-%d", cluster.Name, cluster.ID, cmd.Name(), id), Ready: readiness.Check}
	if f.trace == render.Stdout {
		opts.Trace = cmd.OutOrStdout()
	} else if f.trace != "" {
		file, err := f.appendTrace()
		if err != nil {
			return err
		}
		defer file.Close()
		opts.Trace = file
	}
	return f.export(cmd, opts, func(t runtime.Telemetry) error {
		t.Logger, t.Readiness = serverLog(cmd), readiness
		return do(t)
	})
}

// appendTrace opens a file that several servers can share, since each span is one write.
func (f *telemetryFlags) appendTrace() (*os.File, error) {
	file, err := os.OpenFile(f.trace, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o666)
	if err != nil {
		return nil, usage.Errorf("--trace %s: %w", f.trace, errors.Unwrap(err))
	}
	return file, nil
}

// export lends do the telemetry, and then flushes it.
func (f *telemetryFlags) export(cmd *cobra.Command, opts otelenv.Options, do func(runtime.Telemetry) error) error {
	warn := func(err error) { cmd.PrintErrln("warning: telemetry:", text.Printable(err.Error())) }
	// A collector's trouble is not the job's.
	var once sync.Once
	warnOnce := func(err error) { once.Do(func() { warn(err) }) }
	otel.SetErrorHandler(otel.ErrorHandlerFunc(warnOnce))

	opts.Metrics, opts.Role, opts.Version = f.metrics, cmd.Name(), version()
	exported, err := otelenv.Start(cmd.Context(), opts)
	if err != nil {
		return usage.Error{Err: err}
	}
	for _, ignored := range exported.Ignored {
		warn(ignored)
	}
	if exported.MetricsURL != "" {
		cmd.PrintErrln("metrics at", exported.MetricsURL)
	}
	err = do(exported.Telemetry)
	if stopErr := exported.Stop(); stopErr != nil {
		warnOnce(stopErr)
	}
	return err
}

// share returns the flags of each server that `cluster up` starts. The coordinators, who alone have spans, write to one file.
// They take the ports from that of the metrics on, and then the nodes do.
func (f *telemetryFlags) share(cfg rpc.Config) (map[rpc.Peer][]string, error) {
	if f.trace != "" && f.trace != render.Stdout {
		file, err := f.appendTrace()
		if err != nil {
			return nil, err
		}
		defer file.Close()
	}
	flags := map[rpc.Peer][]string{}
	for _, server := range cfg.Servers() {
		place := server.ID
		if server.Role == transport.RoleNode {
			place += len(cfg.Coordinators)
		} else if f.trace != "" {
			flags[server] = []string{"--trace", f.trace}
		}
		if first := otelenv.PrometheusAddress(f.metrics); first != "" {
			address, err := portsOn(first, place)
			if err != nil {
				return nil, usage.Errorf("metrics at %q: %w", first, err)
			}
			flags[server] = append(flags[server], "--metrics", address)
		}
	}
	return flags, nil
}

// portsOn returns the address n ports after another. Port 0, which is any, stays so.
func portsOn(address string, n int) (string, error) {
	host, name, err := net.SplitHostPort(address)
	if err != nil {
		return "", err
	}
	switch port, err := strconv.Atoi(name); {
	case err != nil || port < 0 || port+n >= 1<<16:
		return "", errors.New("the port must be a number, with one above it for each further server")
	case port == 0:
		return address, nil
	default:
		return net.JoinHostPort(host, strconv.Itoa(port+n)), nil
	}
}
