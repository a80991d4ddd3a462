package components_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/mulligan-kv/mulligan/apps/components"
	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A path and a separate edge are two components.
func Example() {
	ctx := context.Background()
	g, _ := graph.Read(ctx, strings.NewReader("1 2\n2 3\n7 8\n"), "edges.txt", graph.Options{})
	cluster, err := runtime.Start(runtime.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()
	if _, err := cluster.Run(ctx, components.Job(g)); err != nil {
		log.Panic(err)
	}
	store, _ := cluster.Reader(ctx)
	defer store.Close()
	labels, _ := components.Read(ctx, store, g)
	fmt.Println(labels.Count(), labels.Check(g))
	// Output: 2 <nil>
}
