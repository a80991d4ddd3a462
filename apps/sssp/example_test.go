package sssp_test

import (
	"context"
	"fmt"
	"log"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/sssp"
	"github.com/mulligan-kv/mulligan/runtime"
)

// From one corner of a grid, the opposite one is a side along and a side down.
func Example() {
	ctx := context.Background()
	g, _ := graph.Grid(3)
	cluster, err := runtime.Start(runtime.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()
	if _, err := cluster.Run(ctx, sssp.Job(g, 0)); err != nil {
		log.Panic(err)
	}
	store, _ := cluster.Reader(ctx)
	defer store.Close()
	distances, _ := sssp.Read(ctx, store, g)
	fmt.Println(distances[8], distances.Check(g, 0))
	// Output: 4 <nil>
}
