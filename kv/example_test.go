package kv_test

import (
	"context"
	"fmt"

	"github.com/mulligan-kv/mulligan/kv"
)

func Example() {
	check := func(err error) {
		if err != nil {
			panic(err)
		}
	}
	cluster, err := kv.Open(kv.Config{Nodes: 5, Replicas: 3, NoSync: true})
	check(err)
	defer cluster.Close()

	// With R+W > N, a read sees every write that came before it.
	client, err := cluster.Client(kv.ClientConfig{R: 2, W: 2})
	check(err)
	defer client.Close()

	ctx := context.Background()
	check(client.Put(ctx, "fruit/cherry", []byte("red")))
	check(client.Put(ctx, "fruit/banana", []byte("yellow")))
	for item, err := range client.Scan(ctx, "fruit/") {
		check(err)
		fmt.Printf("%s is %s\n", item.Key, item.Value)
	}
	// Output:
	// fruit/banana is yellow
	// fruit/cherry is red
}

// A snapshot shows the store as it was, however it has changed since.
func ExampleArchive() {
	check := func(err error) {
		if err != nil {
			panic(err)
		}
	}
	cluster, err := kv.Open(kv.Config{NoSync: true})
	check(err)
	defer cluster.Close()
	client, err := cluster.Client(kv.ClientConfig{W: 3})
	check(err)
	defer client.Close()
	archive := cluster.Archive()
	defer archive.Close()

	ctx := context.Background()
	check(client.Put(ctx, "banana", []byte("green")))
	before, err := archive.Latest(ctx)
	check(err)
	check(client.Put(ctx, "banana", []byte("yellow")))
	after, err := archive.Latest(ctx)
	check(err)

	for change, err := range before.Diff(ctx, after, "") {
		check(err)
		fmt.Printf("%s went from %s to %s\n", change.Key, change.From.Value, change.To.Value)
	}
	// Output: banana went from green to yellow
}
