package bank

import (
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

func onGlobal(t *testing.T, test func(*testing.T, *runtime.Cluster)) {
	synctest.Test(t, func(t *testing.T) {
		c, err := runtime.Start(runtime.Config{Store: kv.Config{Network: kv.Global(), NoSync: true}})
		if err != nil {
			t.Fatal(err)
		}
		defer c.Close()
		test(t, c)
	})
}

func TestEachTransaction(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *runtime.Cluster) {
		for _, step := range []struct {
			Order
			receipt
			first, second int
		}{
			{Order{Kind: Balance}, receipt{}, 20_000, 20_000},
			{Order{Kind: DepositChecking, Amount: 5}, receipt{inflow: 5}, 20_005, 20_000},
			{Order{Kind: SendPayment, Amount: 7}, receipt{}, 19_998, 20_007},
			{Order{Kind: TransactSavings, Amount: -8}, receipt{inflow: -8}, 19_990, 20_007},
			{Order{Kind: WriteCheck, Amount: 90}, receipt{inflow: -90}, 19_900, 20_007},
			{Order{Kind: Amalgamate}, receipt{}, 0, 39_907},
			{Order{Kind: SendPayment, Amount: 1}, receipt{declined: true}, 0, 39_907},
			{Order{Kind: TransactSavings, Amount: -1}, receipt{declined: true}, 0, 39_907},
			{Order{Kind: WriteCheck, Amount: 3}, receipt{inflow: -4}, -4, 39_907},
		} {
			step.Payee, step.ledger = 1, "own"
			got, err := runtime.Call(t.Context(), c, step.run)
			if err != nil {
				t.Fatal(err)
			}
			b, err := Read(t.Context(), c, Result{id: time.Now().String()})
			if err != nil || got != step.receipt || b.Total("0") != step.first || b.Total("1") != step.second || b.Check(Result{}) != nil {
				t.Fatalf("%+v: got %+v and %+v, %v", step, got, b, err)
			}
		}
	})
}

func TestMoneyAddsUpAndTheCheckSeesWhenItDoesNot(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *runtime.Cluster) {
		run, err := Run(t.Context(), c, Config{Accounts: 200, Duration: time.Second, Skew: 0.9})
		if err != nil {
			t.Fatal(err)
		}
		b, err := Read(t.Context(), c, run)
		if err != nil || b.Check(run) != nil || run.Transactions < 3*Window || c.Transactions().Rollbacks == 0 || run.Latency.P50 < 100*time.Millisecond {
			t.Fatalf("%+v, %v, %v, %+v", run, err, b.Check(run), c.Transactions())
		}
		expect := func(want string) {
			if err := b.Check(run); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
		b.Checking["0"]++
		expect("the accounts have gained")
		b.Ledgers[run.id+"/1"]++
		expect("its client was told")
		b.Savings["0"] = -1
		expect("has savings of -1")
	})
}

func TestDrawsFollowTheMixAndTheSkew(t *testing.T) {
	const draws = 50_000
	r, p := rand.New(rand.NewPCG(1, 2)), NewPopularity(3, 1) // weights 6, 3 and 2
	var kinds [len(mix)]float64
	var customers [3]float64
	for range draws {
		o := p.Draw(r)
		if o.Payee == o.Customer {
			t.Fatalf("%+v pays itself", o)
		}
		kinds[o.Kind] += 100.0 / draws
		customers[o.Customer] += 11.0 / draws
	}
	for k, share := range kinds {
		if math.Abs(share-float64(mix[k])) > 1 {
			t.Errorf("kind %d has %.1f%%", k, share)
		}
	}
	if math.Abs(customers[0]-6) > 0.1 || math.Abs(customers[1]-3) > 0.1 {
		t.Errorf("weights %v", customers)
	}
}
