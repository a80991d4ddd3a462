package runtime_test

import (
	"context"
	"fmt"
	"log"
	"strconv"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// Six clients in three zones add to one counter, each through its own replica. No
// increment is lost.
func Example() {
	cluster, err := runtime.Start(runtime.Config{Store: kv.Config{Network: kv.Regional()}})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()

	ctx := context.Background()
	_, err = cluster.Run(ctx, runtime.Job{
		Tasks: 100,
		Run: func(tx *runtime.Tx, task int) error {
			value, err := tx.Get("sum")
			if err != nil {
				return err
			}
			sum, _ := strconv.Atoi(string(value)) // absent reads as 0
			tx.Put("sum", []byte(strconv.Itoa(sum+task)))
			return nil
		},
	})
	if err != nil {
		log.Panic(err)
	}

	store, _ := cluster.Store().Client(kv.ClientConfig{})
	defer store.Close()
	sum, err := store.Get(ctx, "sum")
	fmt.Println(string(sum.Value), err)
	// Output: 4950 <nil>
}

// Given one server's address, a program joins a cluster that runs elsewhere.
func ExampleDial() {
	ctx := context.Background()
	cluster, err := runtime.Dial(ctx, kv.DialConfig{Address: "127.0.0.1:7400"}, runtime.Telemetry{}) // or File: "demo/cluster.toml"
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()
	fmt.Println(cluster.Store().Nodes(), "nodes")
}
