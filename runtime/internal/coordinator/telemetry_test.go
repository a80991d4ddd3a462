package coordinator

import (
	"slices"
	"testing"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"

	"github.com/mulligan-kv/mulligan/runtime/internal/journal"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

func TestLargeRollbackLosesNoLink(t *testing.T) {
	recorder, undone := tracetest.NewSpanRecorder(), link(protocol.SpanID{Trace: trace.TraceID{1}, Span: trace.SpanID{1}})
	traceRollback(sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(recorder)).Tracer(""), &journal.Rollback{Links: slices.Repeat([]trace.Link{undone}, 300)})
	links := 0
	for _, s := range recorder.Ended() {
		links += len(s.Links())
	}
	if links != 300 {
		t.Errorf("%d links of 300", links)
	}
}
