package runtime

import (
	"fmt"
	"testing"
	"testing/synctest"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"

	"github.com/mulligan-kv/mulligan/kv"
)

func TestEachAttemptHasOneSpan(t *testing.T) {
	for _, mode := range []Mode{Optimistic, Sequential} {
		synctest.Test(t, func(t *testing.T) {
			recorder := tracetest.NewSpanRecorder()
			provider := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(recorder))
			c := start(t, Config{Store: kv.Config{Network: kv.Regional()}, Telemetry: Telemetry{TracerProvider: provider}})
			summary := mustRun(t, c, Job{
				Tasks: 30, Options: Options{Mode: mode, Clients: 6},
				Keys: func(int) Keys { return Keys{Writes: []string{"k"}, Reads: []string{"k"}} },
				Run: func(tx *Tx, task int) error {
					if !trace.SpanFromContext(tx.Context()).IsRecording() {
						t.Errorf("task %d has no span to nest under", task)
					}
					_, err := tx.Get("k")
					tx.Put("k", fmt.Append(nil, task))
					return err
				},
			})
			spans := 0
			for _, s := range recorder.Started() {
				if s.Name() == "mulligan.attempt" {
					spans++
				}
			}
			if spans != summary.Attempts {
				t.Errorf("%s: %d spans for %d attempts", mode, spans, summary.Attempts)
			}
		})
	}
}
