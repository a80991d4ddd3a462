package graph_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/mulligan-kv/mulligan/apps/graph"
)

// The format is recognised from the content. Load does the same for a file.
func ExampleRead() {
	const table = "source,target\nann,bob\nbob,cy\n"
	g, err := graph.Read(context.Background(), strings.NewReader(table), "friends.csv", graph.Options{})
	if err != nil {
		log.Fatal(err)
	}
	bob, _ := g.Find("bob")
	for _, friend := range g.Neighbors(bob) {
		fmt.Println(g.Name(friend))
	}
	// Output:
	// ann
	// cy
}
