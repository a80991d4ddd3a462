package graph_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A job keeps up with which accounts a known fraud can reach, while transactions link and unlink them.
func ExampleProgram_Follow() {
	ctx := context.Background()
	cluster, err := runtime.Start(runtime.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()
	links, err := graph.Create(ctx, cluster, "links", false)
	if err != nil {
		log.Panic(err)
	}

	tainted := graph.Program[bool]{
		Name:       "tainted",
		FirstNamed: []string{"mallory"},
		Update: func(s *graph.Scope[bool]) error {
			if was, _ := s.Value(); !was && !catch(s) {
				return nil
			}
			for i, u := range s.Neighbors {
				if theirs, _ := s.Neighbor(i); !theirs {
					s.Schedule(u)
				}
			}
			return nil
		},
		OnEdge: func(e *graph.EdgeScope[bool]) error {
			if from, _ := e.Value(e.From); from && e.Added {
				e.Schedule(e.To)
			}
			return nil
		},
	}
	following, stop := context.WithCancel(ctx)
	stopped := make(chan error)
	go func() { stopped <- tainted.Follow(following, links, graph.FollowOptions{Resume: true}) }()

	for _, change := range []graph.Change{
		{From: "alice", To: "bob", Weight: 1},
		{From: "bob", To: "mallory", Weight: 1},
		{From: "bob", To: "mallory", Remove: true},
	} {
		err := cluster.Do(ctx, func(tx *runtime.Tx) error { return links.Apply(tx, change) })
		if err == nil {
			err = links.Await(ctx, "tainted")
		}
		if err == nil {
			err = cluster.View(ctx, runtime.ViewOptions{}, func(tx *runtime.Tx) error {
				values, err := links.Values(tx, "tainted", "alice")
				for _, v := range values {
					fmt.Println(v.Vertex, string(v.JSON))
				}
				return err
			})
		}
		if err != nil {
			log.Panic(err)
		}
	}
	stop()
	if err := <-stopped; !errors.Is(err, context.Canceled) {
		log.Panic(err)
	}
	// Output:
	// alice null
	// alice true
	// alice null
}

// catch taints the vertex if it is the fraud or has a tainted neighbour, and reports whether it did.
func catch(s *graph.Scope[bool]) bool {
	if s.Name(s.Vertex) == "mallory" {
		s.Set(true)
		return true
	}
	for i, u := range s.Neighbors {
		if theirs, _ := s.Neighbor(i); theirs {
			s.SetFrom(u, true) // so the job clears the value if that tie is lost
			return true
		}
	}
	return false
}

// An edge changes in the same transaction as the program's own rows.
func ExampleStored_AddEdge() {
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

	requests := runtime.Table[string]{Prefix: "request/"}
	err = cluster.Do(ctx, func(tx *runtime.Tx) error {
		requests.Delete(tx, "ann/bob")
		return friends.AddEdge(tx, "ann", "bob", 1)
	})
	if err != nil {
		log.Panic(err)
	}

	err = cluster.View(ctx, runtime.ViewOptions{}, func(tx *runtime.Tx) error {
		for edge, err := range friends.Neighbors(tx, "bob", kv.Range{}) {
			if err != nil {
				return err
			}
			fmt.Println(edge.To)
		}
		return nil
	})
	if err != nil {
		log.Panic(err)
	}
	// Output: ann
}
