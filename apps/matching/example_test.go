package matching_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/matching"
	"github.com/mulligan-kv/mulligan/runtime"
)

// Every edge of a star has the centre at one end, so only one can be matched.
func Example() {
	ctx := context.Background()
	g, _ := graph.Read(ctx, strings.NewReader("1 2\n1 3\n1 4\n"), "edges.txt", graph.Options{})
	cluster, err := runtime.Start(runtime.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()
	if _, err := cluster.Run(ctx, matching.Job(g)); err != nil {
		log.Panic(err)
	}
	store, _ := cluster.Reader(ctx)
	defer store.Close()
	mates, _ := matching.Read(ctx, store, g)
	fmt.Println(mates.Pairs(), mates.Check(g))
	// Output: 1 <nil>
}
