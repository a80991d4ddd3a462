package conjunctive_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/mulligan-kv/mulligan/apps/conjunctive"
	"github.com/mulligan-kv/mulligan/runtime"
)

// Nine writes in ten make a local predicate true, yet those that commit never leave all true.
func Example() {
	ctx := context.Background()
	job, _ := conjunctive.Job(conjunctive.Config{Duration: 100 * time.Millisecond, PutRatio: 0.5, Beta: 0.9})
	cluster, err := runtime.Start(runtime.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()
	if _, err := cluster.Run(ctx, job); err != nil {
		log.Panic(err)
	}
	store, _ := cluster.Reader(ctx)
	defer store.Close()
	result, _ := conjunctive.Read(ctx, store)
	fmt.Println(result.Count() < conjunctive.Locals)
	// Output: true
}
