package graph_test

import (
	"context"
	"fmt"
	"log"
	"slices"
	"strings"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A maximal independent set: a vertex joins unless a neighbour has. Of the three corners of
// a triangle, each in its own region, exactly one gets in.
func ExampleProgram() {
	independent := graph.Program[bool]{
		Name:       "independent",
		Prefix:     "in/",
		IgnoresOwn: true,
		Update: func(s *graph.Scope[bool]) error {
			for i := range s.Neighbors {
				if in, _ := s.Neighbor(i); in {
					return nil
				}
			}
			s.Set(true)
			return nil
		},
	}

	ctx := context.Background()
	g, err := graph.Read(ctx, strings.NewReader("1 2\n2 3\n3 1\n"), "triangle", graph.Options{})
	if err != nil {
		log.Fatal(err)
	}
	cluster, err := runtime.Start(runtime.Config{Store: kv.Config{Network: kv.Regional()}})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()
	job := independent.Job(g)
	job.Clients = 3
	if _, err := cluster.Run(ctx, job); err != nil {
		log.Panic(err)
	}

	store, _ := cluster.Store().Client(kv.ClientConfig{})
	defer store.Close()
	members, err := independent.Values(ctx, store, g, false)
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(len(slices.DeleteFunc(members, func(in bool) bool { return !in })), "of 3")
	// Output: 1 of 3
}
