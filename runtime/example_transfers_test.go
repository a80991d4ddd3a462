package runtime_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"sync/atomic"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime"
)

// Twenty payments of 30 are drawn on an account that holds 100. Each client's replica shows
// money that others have spent, yet exactly three are paid, and three receipts are sent.
func Example_transfers() {
	cluster, err := runtime.Start(runtime.Config{Store: kv.Config{Network: kv.Regional()}})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()

	ctx := context.Background()
	balances := runtime.Table[int]{Prefix: "balance/"}
	_, err = cluster.Run(ctx, runtime.Job{Tasks: 1, Run: func(tx *runtime.Tx, _ int) error {
		balances.Put(tx, "payer", 100)
		return nil
	}})
	if err != nil {
		log.Panic(err)
	}

	errFunds := errors.New("insufficient funds")
	var receipts, declined atomic.Int64
	_, err = cluster.Run(ctx, runtime.Job{
		Tasks:      20,
		Predicates: []monitor.Predicate{monitor.Never("overdraft", monitor.Compare("balance/{account}", monitor.OpLess, 0))},
		Run: func(tx *runtime.Tx, payment int) error {
			payee := fmt.Sprint("shop", payment%4)
			from, _, fromErr := balances.Get(tx, "payer")
			to, _, toErr := balances.Get(tx, payee)
			if err := errors.Join(fromErr, toErr); err != nil {
				return err
			}
			if from < 30 {
				return errFunds // counts only if the balance that it read proves fresh
			}
			balances.Put(tx, "payer", from-30)
			balances.Put(tx, payee, to+30)
			tx.AfterCommit(func() { receipts.Add(1) }) // never for an attempt that is undone
			return nil
		},
		OnError: func(failure *runtime.TaskError) {
			if !errors.Is(failure, errFunds) {
				log.Panic(failure)
			}
			declined.Add(1)
		},
	})
	if err != nil {
		log.Panic(err)
	}

	store, _ := cluster.Store().Client(kv.ClientConfig{})
	defer store.Close()
	total := 0
	for item, err := range store.Scan(ctx, balances.Prefix) {
		balance, decodeErr := balances.Decode(item.Value)
		if err := errors.Join(err, decodeErr); err != nil {
			log.Panic(err)
		}
		total += balance
	}
	fmt.Printf("%d paid, %d declined, %d in all accounts\n", receipts.Load(), declined.Load(), total)
	// Output: 3 paid, 17 declined, 100 in all accounts
}
