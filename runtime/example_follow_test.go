package runtime_test

import (
	"context"
	"fmt"
	"log"
	"strconv"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A follower keeps the sum of the stock in a key of its own.
func ExampleCluster_Follow() {
	cluster, err := runtime.Start(runtime.Config{})
	if err != nil {
		log.Panic(err)
	}
	defer cluster.Close()
	ctx, stop := context.WithCancel(context.Background())
	defer stop()

	stock := runtime.Table[int]{Prefix: "stock/"}
	totals := make(chan int, 16)
	publish := func(ctx context.Context, lead *runtime.Lead, at hlc.Stamp) error {
		total := 0
		err := lead.View(ctx, at, func(tx *runtime.Tx) error {
			for row, err := range stock.Scan(tx) {
				if err != nil {
					return err
				}
				total += row.Value
			}
			tx.AfterCommit(func() { totals <- total })
			return nil
		})
		if err == nil {
			lead.Commit(ctx, runtime.Step{Writes: []kv.Write{{Key: "total/stock", Value: []byte(strconv.Itoa(total))}}, AsOf: at})
		}
		return err
	}
	follower := runtime.Follower{
		Name: "total", Prefixes: []string{"total/"}, Sources: []string{"stock/"},
		Lead: func(ctx context.Context, lead *runtime.Lead) error {
			if err := publish(ctx, lead, lead.Began()); err != nil {
				return err
			}
			for commit, err := range cluster.Watch(ctx, runtime.WatchOptions{Prefixes: []string{"stock/"}, After: lead.Began()}) {
				if err == nil && len(commit.Writes) > 0 {
					err = publish(ctx, lead, commit.Stamp)
				}
				if err != nil {
					return err
				}
			}
			return nil
		},
	}
	ended := make(chan error)
	go func() { ended <- cluster.Follow(ctx, follower) }()

	fmt.Println(<-totals)
	if err := stock.Load(ctx, cluster, map[string]int{"tea": 200, "egg": 12}); err != nil {
		log.Panic(err)
	}
	fmt.Println(<-totals)
	stop()
	fmt.Println(<-ended)
	// Output:
	// 0
	// 212
	// context canceled
}
