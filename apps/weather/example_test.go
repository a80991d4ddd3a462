package weather_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/weather"
	"github.com/mulligan-kv/mulligan/runtime"
)

// The job repeats for a while, and what it leaves is checked.
func Example() {
	ctx := context.Background()
	g, _ := graph.Grid(4)
	job, _ := weather.Job(g, weather.Config{Duration: 100 * time.Millisecond, PutRatio: 0.5})
	cluster, err := runtime.Start(runtime.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()
	if _, err := cluster.Run(ctx, job); err != nil {
		log.Panic(err)
	}
	store, _ := cluster.Reader(ctx)
	defer store.Close()
	result, _ := weather.Read(ctx, store, g)
	fmt.Println(result.Check())
	// Output: <nil>
}
