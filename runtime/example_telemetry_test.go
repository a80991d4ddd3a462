package runtime_test

import (
	"context"
	"fmt"
	"log"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A task sets both keys of a predicate on its first attempt, and one on its second. The
// program's own tracer sees the first rolled back.
func ExampleTelemetry() {
	spans := tracetest.NewSpanRecorder()
	cluster, err := runtime.Start(runtime.Config{
		Store:     kv.Config{Network: kv.Regional()},
		Telemetry: runtime.Telemetry{TracerProvider: sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(spans))},
	})
	if err != nil {
		log.Fatal(err)
	}
	first := true
	_, err = cluster.Run(context.Background(), runtime.Job{
		Tasks:      1,
		Predicates: []monitor.Predicate{monitor.Never("both-green", monitor.Equal("north", "green"), monitor.Equal("east", "green"))},
		Run: func(tx *runtime.Tx, _ int) error {
			if tx.Put("north", []byte("green")); first {
				tx.Put("east", []byte("green"))
			}
			first = false
			return nil
		},
	})
	fmt.Println(err, cluster.Close())

	for _, span := range spans.Ended() {
		for _, a := range span.Attributes() {
			if span.Name() == "mulligan.rollback" && a.Key == "mulligan.predicate" {
				fmt.Println("rolled back for", a.Value.AsString())
			}
		}
	}
	// Output:
	// <nil> <nil>
	// rolled back for both-green
}
