package otelenv

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"strings"
)

// A signal is a kind of telemetry, as the variables' names spell it.
type signal string

const (
	traces  signal = "TRACES"
	metrics signal = "METRICS"
)

// A protocol is a way to send OTLP.
type protocol string

const (
	otlpGRPC protocol = "grpc"
	otlpHTTP protocol = "http/protobuf"
)

// A request is where the variables send a signal.
type request struct {
	otlp       protocol // empty if not by OTLP
	prometheus bool
	ignored    []error
}

// read passes over a value that is not supported, as the specification says to.
func (s signal) read() (r request) {
	if strings.EqualFold(os.Getenv("OTEL_SDK_DISABLED"), "true") {
		return r
	}
	variable, otlp, chosen := "OTEL_"+string(s)+"_EXPORTER", false, false
	for name := range strings.SplitSeq(strings.ToLower(os.Getenv(variable)), ",") {
		switch name = strings.TrimSpace(name); {
		case name == "otlp":
			otlp, chosen = true, true
		case name == "prometheus" && s == metrics:
			r.prometheus, chosen = true, true
		case name == "none":
			chosen = true
		case name != "":
			r.ignored = append(r.ignored, fmt.Errorf("%s=%q is not supported, and is ignored", variable, name))
		}
	}
	if !otlp && (chosen || s.otlp("ENDPOINT") == "") {
		return r
	}
	switch asked := protocol(strings.ToLower(s.otlp("PROTOCOL"))); {
	case asked == otlpGRPC:
		r.otlp = otlpGRPC
	case asked == "" || asked == otlpHTTP || asked == "http/json" && s == traces: // whose exporter reads the variable too
		r.otlp = otlpHTTP
	default:
		r.otlp = otlpHTTP
		r.ignored = append(r.ignored, fmt.Errorf("the OTLP protocol %q is not supported for %s, which go by %s", asked, strings.ToLower(string(s)), otlpHTTP))
	}
	return r
}

func (s signal) otlp(setting string) string {
	return cmp.Or(os.Getenv("OTEL_EXPORTER_OTLP_"+string(s)+"_"+setting), os.Getenv("OTEL_EXPORTER_OTLP_"+setting))
}

// PrometheusAddress returns where Prometheus is to be served: at flag, or else where the variables say. It is empty for nowhere.
func PrometheusAddress(flag string) string {
	if flag != "" || !metrics.read().prometheus {
		return flag
	}
	return net.JoinHostPort(os.Getenv("OTEL_EXPORTER_PROMETHEUS_HOST"), cmp.Or(os.Getenv("OTEL_EXPORTER_PROMETHEUS_PORT"), "9464"))
}
