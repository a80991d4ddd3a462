package otelenv

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	metricspb "go.opentelemetry.io/proto/otlp/collector/metrics/v1"
	tracepb "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	spanpb "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A receiver is an OTLP collector on loopback.
type receiver struct {
	tracepb.UnimplementedTraceServiceServer
	mu      sync.Mutex
	spans   []*spanpb.Span
	metrics string
}

func (r *receiver) Export(_ context.Context, request *tracepb.ExportTraceServiceRequest) (*tracepb.ExportTraceServiceResponse, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, process := range request.ResourceSpans {
		for _, scope := range process.ScopeSpans {
			r.spans = append(r.spans, scope.Spans...)
		}
	}
	return &tracepb.ExportTraceServiceResponse{}, nil
}

type metricsReceiver struct {
	metricspb.UnimplementedMetricsServiceServer
	*receiver
}

func (r metricsReceiver) Export(_ context.Context, request *metricspb.ExportMetricsServiceRequest) (*metricspb.ExportMetricsServiceResponse, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.metrics += request.String()
	return &metricspb.ExportMetricsServiceResponse{}, nil
}

func (r *receiver) ServeHTTP(_ http.ResponseWriter, request *http.Request) {
	body, _ := io.ReadAll(request.Body)
	var spans tracepb.ExportTraceServiceRequest
	var metrics metricspb.ExportMetricsServiceRequest
	if request.URL.Path == "/v1/traces" && proto.Unmarshal(body, &spans) == nil {
		_, _ = r.Export(request.Context(), &spans)
	} else if proto.Unmarshal(body, &metrics) == nil {
		_, _ = metricsReceiver{receiver: r}.Export(request.Context(), &metrics)
	}
}

func (r *receiver) listen(t *testing.T, by protocol) (url string) {
	if by == otlpHTTP {
		server := httptest.NewServer(r)
		t.Cleanup(server.Close)
		return server.URL
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	server := grpc.NewServer()
	tracepb.RegisterTraceServiceServer(server, r)
	metricspb.RegisterMetricsServiceServer(server, metricsReceiver{receiver: r})
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	return "http://" + listener.Addr().String()
}

// start sets just the given variables.
func start(t *testing.T, opts Options, variables ...string) (*Export, error) {
	for _, setting := range os.Environ() {
		if name, _, _ := strings.Cut(setting, "="); strings.HasPrefix(name, "OTEL_") {
			t.Setenv(name, "")
		}
	}
	for _, setting := range variables {
		name, value, _ := strings.Cut(setting, "=")
		t.Setenv(name, value)
	}
	return Start(t.Context(), opts)
}

const secret = "a stored value"

// race runs a job whose two tasks both read a key before either writes it, and then calls look.
func race(t *testing.T, e *Export, look func()) {
	cluster, err := runtime.Start(runtime.Config{Store: kv.Config{NoSync: true}, Telemetry: e.Telemetry})
	if err != nil {
		t.Fatal(err)
	}
	defer cluster.Close()
	var read sync.WaitGroup
	var once [2]sync.Once
	read.Add(2)
	_, err = cluster.Run(t.Context(), runtime.Job{Tasks: 2, Run: func(tx *runtime.Tx, task int) error {
		_, err := tx.Get("k")
		once[task].Do(func() { read.Done(); read.Wait() })
		tx.Put("k", []byte(secret))
		return err
	}})
	if err != nil {
		t.Fatal(err)
	}
	look()
}

func TestRollbackReachesACollectorAsOneTree(t *testing.T) {
	for _, protocol := range []protocol{otlpHTTP, otlpGRPC} {
		t.Run(string(protocol), func(t *testing.T) {
			var r receiver
			e, err := start(t, Options{}, "OTEL_EXPORTER_OTLP_ENDPOINT="+r.listen(t, protocol),
				"OTEL_EXPORTER_OTLP_PROTOCOL="+string(protocol), "OTEL_TRACES_SAMPLER=always_on", "OTEL_SERVICE_NAME=renamed")
			if err != nil {
				t.Fatal(err)
			}
			race(t, e, func() {})
			if err := e.Stop(); err != nil {
				t.Fatal(err)
			}

			r.mu.Lock()
			defer r.mu.Unlock()
			byID := map[string]*spanpb.Span{}
			for _, s := range r.spans {
				if byID[string(s.SpanId)] = s; strings.Contains(s.String(), secret) {
					t.Errorf("%s shows a value", s.Name)
				}
			}
			root := r.spans[slices.IndexFunc(r.spans, func(s *spanpb.Span) bool { return s.Name == "mulligan.rollback" })]
			tree := 0
			for _, s := range r.spans {
				if string(s.TraceId) == string(root.TraceId) && byID[string(s.ParentSpanId)] != nil {
					tree++
				}
			}
			if tree != 5+2*3 || len(root.Links) != 1 || byID[string(root.Links[0].SpanId)].GetName() != "mulligan.attempt" {
				t.Errorf("%d spans under the rollback, which links to %v", tree, root.Links)
			}
			for _, want := range []string{"mulligan.commits", "mulligan.violations", "fresh-reads", "mulligan.pause.time", "renamed", "service.instance.id"} {
				if !strings.Contains(r.metrics, want) {
					t.Errorf("the metrics lack %s", want)
				}
			}
		})
	}
}

func TestPrometheus(t *testing.T) {
	e, err := start(t, Options{Metrics: ":0"})
	if err != nil || !strings.HasPrefix(e.MetricsURL, "http://127.0.0.1:") {
		t.Fatal(e, err)
	}
	defer func() { _ = e.Stop() }()
	race(t, e, func() {
		response, err := http.Get(e.MetricsURL)
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		page, _ := io.ReadAll(response.Body)
		for _, want := range []string{
			`mulligan_commits_total{.*} 2`, `mulligan_attempts_total{.*} 3`, `mulligan_violations_total{.*predicate="fresh-reads"} 1`,
			`mulligan_detection_time_seconds_count{.*} 1`, `mulligan_pause_time_seconds_count{.*} 1`, `mulligan_horizon_lag_seconds{.*} 0`,
			`mulligan_window_size_bytes{node="2".*} [1-9]\d*`, `mulligan_repair_backlog{node="0".*} 0`,
		} {
			if !regexp.MustCompile("(?m)^" + want + "$").Match(page) {
				t.Errorf("no line %s", want)
			}
		}
	})
}

func TestCollectorThatNeverAnswersDoesNotFailTheJob(t *testing.T) {
	deaf, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer deaf.Close()
	e, err := start(t, Options{}, "OTEL_EXPORTER_OTLP_ENDPOINT=http://"+deaf.Addr().String(), "OTEL_BSP_SCHEDULE_DELAY=1")
	if err != nil {
		t.Fatal(err)
	}
	if race(t, e, func() {}); e.Stop() == nil {
		t.Error("the flush seems to have succeeded")
	}
}

func TestSettings(t *testing.T) {
	const endpoint = "OTEL_EXPORTER_OTLP_ENDPOINT=http://127.0.0.1:1" // never dialled, as nothing is enabled
	for _, off := range [][]string{nil, {endpoint, "OTEL_SDK_DISABLED=true"}, {endpoint, "OTEL_TRACES_EXPORTER=none", "OTEL_METRICS_EXPORTER=none"}} {
		if e, err := start(t, Options{}, off...); err != nil || e.TracerProvider != nil || e.MeterProvider != nil {
			t.Errorf("%v: %+v, %v", off, e, err)
		}
	}
}

func TestUnsupportedValueIsIgnoredWithAWarning(t *testing.T) {
	for setting, value := range map[string]string{
		"OTEL_TRACES_EXPORTER=console": "console", "OTEL_METRICS_EXPORTER=pigeon, otlp": "pigeon",
		"OTEL_EXPORTER_OTLP_METRICS_PROTOCOL=http/json": "http/json", "OTEL_EXPORTER_OTLP_TRACES_PROTOCOL=pigeon": "pigeon",
	} {
		var r receiver
		e, err := start(t, Options{}, "OTEL_EXPORTER_OTLP_ENDPOINT="+r.listen(t, otlpHTTP), setting)
		if err != nil || len(e.Ignored) != 1 || !strings.Contains(e.Ignored[0].Error(), value) {
			t.Fatalf("%s: %+v, %v", setting, e, err)
		}
		if race(t, e, func() {}); e.Stop() != nil || len(r.spans) == 0 || r.metrics == "" {
			t.Errorf("%s: the collector got %d spans, and the metrics %q", setting, len(r.spans), r.metrics)
		}
	}
}
