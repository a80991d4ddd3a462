package monitor_test

import (
	"context"
	"fmt"
	"log"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
)

// A watch debugs a program that uses kv directly.
func Example() {
	store, err := kv.Open(kv.Config{Nodes: 1})
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close()

	ctx := context.Background()
	watch, err := monitor.Start(ctx, store, monitor.Config{
		Predicates: []monitor.Predicate{monitor.Never("shipped-unpaid",
			monitor.Equal("order/{id}/state", "shipped"),
			monitor.Compare("order/{id}/owed", monitor.OpGreater, 0))},
		OnViolation: func(v monitor.Violation) { fmt.Printf("%s: %v\n", v.Predicate, v.Witness) },
	})
	if err != nil {
		log.Panic(err)
	}
	defer watch.Close()

	client, _ := store.Client(kv.ClientConfig{})
	defer client.Close()
	_ = client.Put(ctx, "order/7/owed", []byte("25"))
	_ = client.Put(ctx, "order/7/state", []byte("shipped"))
	_ = watch.Flush(ctx)
	// Output: shipped-unpaid: order/7/state = "shipped" on node 0 and order/7/owed = "25" on node 0
}

// Find searches the history for the first moment at which a predicate was broken, even if it has been mended since.
func ExampleFind() {
	store, err := kv.Open(kv.Config{Nodes: 1})
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close()
	ctx := context.Background()
	client, _ := store.Client(kv.ClientConfig{})
	defer client.Close()
	for _, stock := range []string{"1", "-2", "5"} {
		_ = client.Put(ctx, "stock/tea", []byte(stock))
	}

	archive := store.Archive()
	defer archive.Close()
	history, err := archive.Replay(ctx, hlc.Stamp{}, hlc.Stamp{}) // the whole window
	if err != nil {
		log.Panic(err)
	}
	violation, err := monitor.Find(ctx, history, monitor.Never("oversold", monitor.Compare("stock/{item}", monitor.OpLess, 0)))
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(violation.Witness.Cut[0].Key, violation.Witness.Cut[0].Value)
	// Output: stock/tea -2
}
