package runtime_test

import (
	"context"
	"fmt"
	"log"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

func ExampleCluster_View() {
	cluster, err := runtime.Start(runtime.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()
	ctx, stock := context.Background(), runtime.Table[int]{Prefix: "stock/"}
	if err := stock.Load(ctx, cluster, map[string]int{"egg": 6, "ham": 2, "jam": 1, "tea": 9}); err != nil {
		log.Panic(err)
	}

	err = cluster.View(ctx, runtime.ViewOptions{}, func(tx *runtime.Tx) error {
		for row, err := range stock.Range(tx, kv.Range{After: "egg", Limit: 2}) {
			if err != nil {
				return err
			}
			fmt.Println(row.Name, row.Value)
		}
		return nil
	})
	if err != nil {
		log.Panic(err)
	}
	// Output:
	// ham 2
	// jam 1
}

func ExampleCluster_Watch() {
	cluster, err := runtime.Start(runtime.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()
	ctx, stock := context.Background(), runtime.Table[int]{Prefix: "stock/"}

	feed := cluster.Watch(ctx, runtime.WatchOptions{Prefixes: []string{"stock/"}})
	if err := stock.Load(ctx, cluster, map[string]int{"egg": 6, "ham": 2}); err != nil {
		log.Panic(err)
	}
	for commit, err := range feed {
		if err != nil {
			log.Panic(err)
		}
		for _, write := range commit.Writes {
			fmt.Println(write.Key, string(write.Value))
		}
		if len(commit.Writes) > 0 {
			break
		}
	}
	// Output:
	// stock/egg 6
	// stock/ham 2
}
