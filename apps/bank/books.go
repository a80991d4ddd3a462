package bank

import (
	"context"
	"fmt"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// closings has a row for each run that has been audited, with its count of transactions.
var closings = runtime.Table[int]{Prefix: "bank/closed/"}

// Books are one committed state of the bank: the rows of each table, by name.
type Books struct{ Savings, Checking, Ledgers map[string]int }

// Read returns books that have all of the run's transactions. They come from a snapshot, so other processes may go on.
func Read(ctx context.Context, cluster *runtime.Cluster, run Result) (b Books, err error) {
	if err := closings.Load(ctx, cluster, map[string]int{run.id: run.Transactions}); err != nil {
		return b, err
	}
	archive := cluster.Store().Archive()
	defer archive.Close()
	var s *kv.Snapshot
	rows := func(table runtime.Table[int]) map[string]int {
		all := map[string]int{}
		for item, failure := range s.Scan(ctx, table.Prefix) {
			if failure == nil {
				all[item.Key[len(table.Prefix):]], failure = table.Decode(item.Value)
			}
			if failure != nil {
				err = failure
				break
			}
		}
		return all
	}
	for ; ; time.Sleep(10 * time.Millisecond) { // the nodes hear of a commit after its client does
		if s, err = archive.Latest(ctx); err != nil {
			return b, err
		}
		if _, closed := rows(closings)[run.id]; closed || err != nil {
			break
		}
	}
	b = Books{rows(Savings), rows(Checking), rows(Ledgers)}
	return b, err
}

// Total returns what a customer has in both accounts.
func (b Books) Total(customer string) (total int) {
	for _, table := range []map[string]int{b.Savings, b.Checking} {
		value, present := table[customer]
		if !present {
			value = Opening
		}
		total += value
	}
	return total
}

// Check reports whether the money adds up, and the run's ledgers have just what its clients were told.
func (b Books) Check(run Result) error {
	gained, entered := -Opening*(len(b.Savings)+len(b.Checking)), 0
	for customer, value := range b.Savings {
		if gained += value; value < 0 {
			return fmt.Errorf("customer %s has savings of %d", customer, value)
		}
	}
	for _, value := range b.Checking {
		gained += value
	}
	for _, value := range b.Ledgers {
		entered += value
	}
	if gained != entered {
		return fmt.Errorf("the accounts have gained %d, but the ledgers show %d", gained, entered)
	}
	for name, told := range run.inflows {
		if b.Ledgers[name] != told {
			return fmt.Errorf("ledger %s shows %d, but its client was told of %d", name, b.Ledgers[name], told)
		}
	}
	return nil
}
