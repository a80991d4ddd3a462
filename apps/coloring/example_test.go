package coloring_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/mulligan-kv/mulligan/apps/coloring"
	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A triangle needs three colours, and the vertex that hangs from it no fourth.
func Example() {
	ctx := context.Background()
	g, _ := graph.Read(ctx, strings.NewReader("1 2\n2 3\n3 1\n3 4\n"), "edges.txt", graph.Options{})
	cluster, err := runtime.Start(runtime.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()
	if _, err := cluster.Run(ctx, coloring.Job(g)); err != nil {
		log.Panic(err)
	}
	store, _ := cluster.Reader(ctx)
	defer store.Close()
	colors, _ := coloring.Read(ctx, store, g)
	fmt.Println(colors.Count(), colors.Check(g))
	// Output: 3 <nil>
}
