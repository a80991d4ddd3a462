package stream_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/graph/stream"
	"github.com/mulligan-kv/mulligan/runtime"
)

func ExampleApply() {
	ctx := context.Background()
	cluster, err := runtime.Start(runtime.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()
	friends, err := graph.Create(ctx, cluster, "friends", false)
	if err != nil {
		log.Panic(err)
	}

	changes := strings.NewReader("+ ann bob\n+ bob cy\n- ann bob\n")
	totals, err := stream.Apply(ctx, cluster, friends, stream.Read(changes, "changes", stream.Options{}))
	fmt.Println(totals.Applied, totals.Removals, err)
	// Output: 3 1 <nil>
}
