package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mulligan-kv/mulligan/apps/bank"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/bench"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/workload"
)

// teller makes SmallBank's transactions. Its arguments are the kind and the amount. Its keys are as bankStep has them, and the
// last of those that bring money in or out is a ledger.
var teller = program{func(v, args []float64) []int {
	amount, old := args[1], slices.Clone(v)
	for i := range v {
		old[i] = or(v[i], bank.Opening)
	}
	switch bank.Kind(args[0]) {
	case bank.Amalgamate:
		v[0], v[1], v[2] = 0, 0, old[0]+old[1]+old[2]
	case bank.SendPayment:
		if old[0] >= amount {
			v[0], v[1] = old[0]-amount, old[1]+amount
		}
	case bank.DepositChecking, bank.TransactSavings:
		if amount > 0 || old[0]+amount >= 0 {
			v[0], v[1] = old[0]+amount, old[1]-amount
		}
	case bank.WriteCheck:
		if old[0]+old[1] < amount {
			amount++
		}
		v[1], v[2] = old[1]-amount, old[2]+amount
	case bank.Balance:
	}
	return nil
}, fmt.Sprintf(`
local kind, amount, o = a[1], a[2], {}
for i = 1, n do o[i] = v[i] or %d end
if kind == %d then v[1], v[2], v[3] = 0, 0, o[1] + o[2] + o[3]
elseif kind == %d then if o[1] >= amount then v[1], v[2] = o[1] - amount, o[2] + amount end
elseif kind == %d then
  if o[1] + o[2] < amount then amount = amount + 1 end
  v[2], v[3] = o[2] - amount, o[3] + amount
elseif kind ~= %d and (amount > 0 or o[1] + amount >= 0) then v[1], v[2] = o[1] + amount, o[2] - amount end`,
	bank.Opening, bank.Amalgamate, bank.SendPayment, bank.WriteCheck, bank.Balance), fmt.Sprintf(`
DECLARE kind int := a[1]; amount float8 := a[2]; o float8[];
BEGIN
  FOR i IN 1..n LOOP o[i] := coalesce(v[i], %d); END LOOP;
  IF kind = %d THEN v := ARRAY[0, 0, o[1] + o[2] + o[3]];
  ELSIF kind = %d THEN IF o[1] >= amount THEN v := ARRAY[o[1] - amount, o[2] + amount]; END IF;
  ELSIF kind = %d THEN
    IF o[1] + o[2] < amount THEN amount := amount + 1; END IF;
    v[2] := o[2] - amount; v[3] := o[3] + amount;
  ELSIF kind <> %d AND (amount > 0 OR o[1] + amount >= 0) THEN v := ARRAY[o[1] + amount, o[2] - amount];
  END IF;
END;`,
	bank.Opening, bank.Amalgamate, bank.SendPayment, bank.WriteCheck, bank.Balance)}

// ledgerOf returns the key of a client's ledger. PostgreSQL finds conflicts by the page too, so there each ledger has its own pages.
func ledgerOf(t bench.Trial, client int) int {
	const keysInAPage = 400 // of the index; the table's hold fewer
	if t.System == bench.Postgres {
		client *= keysInAPage
	}
	return 2*bench.Accounts + client
}

func bankStep(o bank.Order, ledger int) step {
	savings, checking, payee := 2*o.Customer, 2*o.Customer+1, 2*o.Payee+1
	keys := [...][]int{
		bank.Amalgamate:      {savings, checking, payee},
		bank.Balance:         {savings, checking},
		bank.DepositChecking: {checking, ledger},
		bank.SendPayment:     {checking, payee},
		bank.TransactSavings: {savings, ledger},
		bank.WriteCheck:      {savings, checking, ledger},
	}
	return step{keys[o.Kind], []float64{float64(o.Kind), float64(o.Amount)}}
}

func runBank(ctx context.Context, t bench.Trial, clients []client) (s bench.Sample, _ error) {
	var mu sync.Mutex
	var took []time.Duration
	customers, began := bank.NewPopularity(bench.Accounts, t.Skew), time.Now()
	working, ctx := errgroup.WithContext(ctx)
	for i, c := range clients {
		r := rand.New(rand.NewPCG(t.Seed, uint64(i)))
		working.Go(func() error {
			for now := time.Now(); now.Sub(began) < t.Duration; now = time.Now() {
				done, err := c.update(ctx, teller, bankStep(customers.Draw(r), ledgerOf(t, i)))
				if err != nil {
					return err
				}
				mu.Lock()
				took, s.Attempts = append(took, time.Since(now)), s.Attempts+done.attempts
				if time.Since(began) <= t.Duration { // the last of a hot account's losers would hold up the end
					s.Tasks++
				}
				mu.Unlock()
			}
			return nil
		})
	}
	err := working.Wait()
	if slices.Sort(took); len(took) > 0 {
		at := func(share float64) float64 { return took[int(share*float64(len(took)-1))].Seconds() * 1000 }
		s.Seconds, s.Latency = t.Duration.Seconds(), workload.Latency{P50: at(0.5), P99: at(0.99), P999: at(0.999), Max: at(1)}
	}
	return s, err
}

// checkBooks needs no receipts, as each ledger takes the other side of what its client brings in.
func checkBooks(values []float64) error {
	gained := 0.0
	for _, v := range values {
		gained += or(v, bank.Opening) - bank.Opening
	}
	if gained != 0 {
		return fmt.Errorf("the accounts and ledgers have gained %v", gained)
	}
	return nil
}
