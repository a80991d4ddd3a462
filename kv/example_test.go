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
