package runtime_test

import (
	"context"
	"fmt"
	"log"

	"github.com/mulligan-kv/mulligan/runtime"
)

// The transaction gives out the next order number, and its caller gets the number that committed.
func ExampleCall() {
	cluster, err := runtime.Start(runtime.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()

	counters := runtime.Table[int]{Prefix: "counter/"}
	number, err := runtime.Call(context.Background(), cluster, func(tx *runtime.Tx) (int, error) {
		last, _, err := counters.Get(tx, "orders")
		counters.Put(tx, "orders", last+1)
		return last + 1, err
	})
	fmt.Println(number, err)
	// Output: 1 <nil>
}

// A hundred tasks add to one key. None of them reads it, so none is rolled back.
func ExampleTx_Add() {
	ctx := context.Background()
	cluster, err := runtime.Start(runtime.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()

	totals := runtime.Table[int]{Prefix: "total/"}
	summary, err := cluster.Run(ctx, runtime.Job{
		Tasks: 100,
		Run: func(tx *runtime.Tx, task int) error {
			tx.Add(totals.Key("sum"), int64(task))
			return nil
		},
	})
	if err != nil {
		log.Panic(err)
	}
	sum, _, err := totals.Read(ctx, cluster, "sum")
	fmt.Println(sum, summary.Rollbacks, err)
	// Output: 4950 0 <nil>
}

// The function runs twice here, as it might after a conflict. The mail is sent once.
func ExampleTx_AfterCommit() {
	cluster, err := runtime.Start(runtime.Config{RepeatFirstAttempts: true})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()

	err = cluster.Do(context.Background(), func(tx *runtime.Tx) error {
		fmt.Println("the function runs")
		tx.Put("user/ann", []byte("new"))
		tx.AfterCommit(func() { fmt.Println("the mail is sent") })
		return nil
	})
	if err != nil {
		log.Panic(err)
	}
	// Output:
	// the function runs
	// the function runs
	// the mail is sent
}

func ExampleTable() {
	ctx := context.Background()
	cluster, err := runtime.Start(runtime.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()

	type user struct{ City string }
	users := runtime.Table[user]{Prefix: "user/"}
	err = cluster.Do(ctx, func(tx *runtime.Tx) error {
		users.Put(tx, "ann", user{City: "Oslo"})
		users.Put(tx, "bob", user{City: "Rome"})
		return nil
	})
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(users.ReadAll(ctx, cluster))
	// Output: map[ann:{Oslo} bob:{Rome}] <nil>
}

// Only task 0 runs at first, and each task schedules the next.
func ExampleCluster_Run() {
	cluster, err := runtime.Start(runtime.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()

	const tasks = 5
	summary, err := cluster.Run(context.Background(), runtime.Job{
		Tasks: tasks,
		First: []int{0},
		Run: func(tx *runtime.Tx, task int) error {
			tx.Put(fmt.Sprint("visited/", task), []byte("yes"))
			if task+1 < tasks {
				tx.Schedule(task + 1)
			}
			return nil
		},
	})
	fmt.Println(summary.Tasks, err)
	// Output: 5 <nil>
}

// A restore takes back a transaction that committed by mistake.
func ExampleCluster_Restore() {
	ctx := context.Background()
	cluster, err := runtime.Start(runtime.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()
	prices := runtime.Table[int]{Prefix: "price/"}
	if err := prices.Load(ctx, cluster, map[string]int{"tea": 3}); err != nil {
		log.Panic(err)
	}
	beforeMistake := cluster.Committed()
	if err := prices.Load(ctx, cluster, map[string]int{"tea": 300}); err != nil {
		log.Panic(err)
	}

	archive := cluster.Store().Archive()
	defer archive.Close()
	target, err := archive.At(ctx, beforeMistake)
	if err != nil {
		log.Panic(err)
	}
	if _, err := cluster.Restore(ctx, target); err != nil {
		log.Panic(err)
	}
	fmt.Println(prices.ReadAll(ctx, cluster))
	// Output: map[tea:3] <nil>
}
