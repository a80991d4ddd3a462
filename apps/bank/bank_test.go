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
			order
			receipt
			first, second int
		}{
			{order{kind: balance}, receipt{}, 20_000, 20_000},
			{order{kind: depositChecking, amount: 5}, receipt{inflow: 5}, 20_005, 20_000},
			{order{kind: sendPayment, amount: 7}, receipt{}, 19_998, 20_007},
			{order{kind: transactSavings, amount: -8}, receipt{inflow: -8}, 19_990, 20_007},
			{order{kind: writeCheck, amount: 90}, receipt{inflow: -90}, 19_900, 20_007},
			{order{kind: amalgamate}, receipt{}, 0, 39_907},
			{order{kind: sendPayment, amount: 1}, receipt{declined: true}, 0, 39_907},
			{order{kind: transactSavings, amount: -1}, receipt{declined: true}, 0, 39_907},
			{order{kind: writeCheck, amount: 3}, receipt{inflow: -4}, -4, 39_907},
		} {
			step.payee, step.ledger = 1, "own"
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
	r, p := rand.New(rand.NewPCG(1, 2)), newPopularity(3, 1) // weights 6, 3 and 2
	var kinds [len(mix)]float64
	var customers [3]float64
	for range draws {
		o := p.order(r, "")
		if o.payee == o.customer {
			t.Fatalf("%+v pays itself", o)
		}
		kinds[o.kind] += 100.0 / draws
		customers[o.customer] += 11.0 / draws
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
