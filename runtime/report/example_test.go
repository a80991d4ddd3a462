package report_test

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/mulligan-kv/mulligan/runtime"
	"github.com/mulligan-kv/mulligan/runtime/report"
)

func Example_job() {
	cluster, err := runtime.Start(runtime.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()
	job := runtime.Job{Tasks: 100, Run: func(tx *runtime.Tx, task int) error {
		tx.Add("sum", int64(task))
		return nil
	}}

	var page bytes.Buffer
	recorder := report.NewRecorder()
	job.OnEvent = recorder.Observe
	summary, err := cluster.Run(context.Background(), job)
	if err != nil {
		log.Panic(err)
	}
	err = recorder.Write(&page, report.Run{Title: "Adding up", Summary: summary, Rollbacks: cluster.Rollbacks()})

	fmt.Println(strings.Contains(page.String(), "Adding up"), strings.Contains(page.String(), "client 0"), err)
	// Output: true true <nil>
}

// A service may write the page at any time, such as from an HTTP handler, while its transactions go on.
func Example_transactions() {
	cluster, err := runtime.Start(runtime.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()
	recorder := report.NewRecorder()
	if err := cluster.Configure(runtime.TxOptions{OnEvent: recorder.Observe}); err != nil {
		log.Panic(err)
	}

	err = cluster.Do(context.Background(), func(tx *runtime.Tx) error {
		tx.Add("visits", 1)
		return nil
	})
	if err != nil {
		log.Panic(err)
	}

	var page bytes.Buffer
	run := report.Run{Title: "Visits", Summary: cluster.Transactions(), Rollbacks: cluster.Rollbacks(), Setup: report.Setup{Transactions: true}}
	err = recorder.Write(&page, run)
	fmt.Println(strings.Contains(page.String(), "Visits"), strings.Contains(page.String(), "region 0"), err)
	// Output: true true <nil>
}
