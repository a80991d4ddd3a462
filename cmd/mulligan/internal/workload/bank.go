package workload

import (
	"cmp"
	"context"
	"fmt"
	"strconv"

	"github.com/mulligan-kv/mulligan/apps/bank"
	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A bankRun sends transactions in place of a job's tasks.
type bankRun struct {
	bank.Config
	result bank.Result
}

func bankWorkload(_ *graph.Graph, p Params) (Workload, error) {
	cfg := bank.Config{Accounts: p.Accounts, Duration: p.Duration, Skew: p.Skew, Clients: p.Options.Clients, Seed: p.Options.Seed}
	return Workload{Job: runtime.Job{Name: "bank", Repeat: p.Duration}, bank: &bankRun{Config: cfg}}, cfg.Check()
}

// run takes only the predicates and the listeners from job.
func (b *bankRun) run(ctx context.Context, cluster *runtime.Cluster, job runtime.Job) (runtime.Summary, error) {
	if err := cluster.AwaitCoordinator(ctx, job.OnWait); err != nil {
		return runtime.Summary{}, err
	}
	err := cluster.Configure(runtime.TxOptions{Predicates: job.Predicates, OnEvent: job.OnEvent, OnViolation: job.OnViolation, OnWarning: job.OnWarning})
	if err != nil {
		return runtime.Summary{}, err
	}
	b.result, err = bank.Run(ctx, cluster, b.Config)
	return cluster.Transactions(), cmp.Or(err, cluster.Configure(runtime.TxOptions{}))
}

func (b *bankRun) read(ctx context.Context, cluster *runtime.Cluster) (Outcome, error) {
	books, err := bank.Read(ctx, cluster, b.result)
	if err != nil {
		return Outcome{}, err
	}
	return Outcome{
		Headline: fmt.Sprintf("%d transactions on %d accounts, %d declined", b.result.Transactions, b.Accounts, b.result.Declined),
		Fault:    books.Check(b.result),
		Rows: func(yield func(string, render.Cell) bool) {
			for i := range b.Accounts {
				if name := strconv.Itoa(i); !yield(name, render.NumberCell(float64(books.Total(name)))) {
					return
				}
			}
		},
	}, nil
}
