package runtime_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime"
)

func ExampleCluster_Do() {
	ctx := context.Background()
	cluster, err := runtime.Start(runtime.Config{Store: kv.Config{Network: kv.Global()}})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()

	visits := runtime.Table[int]{Prefix: "visits/"}
	err = cluster.Do(ctx, func(tx *runtime.Tx) error {
		n, _, err := visits.Get(tx, "home")
		visits.Put(tx, "home", n+1)
		return err
	})
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(visits.ReadAll(ctx, cluster))
	// Output: map[home:1] <nil>
}

// Each order sees the ones before it, and none waits for their commit. The last would take the stock below zero.
func ExampleSession() {
	ctx := context.Background()
	cluster, err := runtime.Start(runtime.Config{Store: kv.Config{Network: kv.Regional()}})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()
	stock := runtime.Table[int]{Prefix: "stock/"}
	if err := stock.Load(ctx, cluster, map[string]int{"tea": 200}); err != nil {
		log.Panic(err)
	}

	err = cluster.Configure(runtime.TxOptions{Predicates: []monitor.Predicate{
		monitor.Never("oversold", monitor.Compare("stock/{item}", monitor.OpLess, 0)),
	}})
	if err != nil {
		log.Panic(err)
	}
	session := cluster.NewSession()
	var last *runtime.Pending
	for range 201 {
		last = session.Go(ctx, func(tx *runtime.Tx) error {
			n, _, err := stock.Get(tx, "tea")
			stock.Put(tx, "tea", n-1)
			return err
		})
	}
	_, refused := errors.AsType[*runtime.PredicateError](last.Wait(ctx))
	fmt.Println(refused)
	fmt.Println(stock.Read(ctx, cluster, "tea"))
	// Output:
	// true
	// 0 true <nil>
}
