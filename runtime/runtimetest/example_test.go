package runtimetest_test

import (
	"context"
	"testing"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
	"github.com/mulligan-kv/mulligan/runtime/runtimetest"
)

// signUp is the code under test. If it called sendMail itself, and not through AfterCommit, the test would see two mails.
func signUp(ctx context.Context, cluster *runtime.Cluster, name string, sendMail func()) error {
	return cluster.Do(ctx, func(tx *runtime.Tx) error {
		runtime.Table[bool]{Prefix: "user/"}.Put(tx, name, true)
		tx.AfterCommit(sendMail)
		return nil
	})
}

func TestSigningUpSendsOneMail(t *testing.T) {
	runtimetest.Run(t, runtimetest.Options{Network: kv.Global()}, func(t *testing.T, cluster *runtime.Cluster) {
		mails := 0
		err := signUp(t.Context(), cluster, "ann", func() { mails++ })
		if err != nil || mails != 1 {
			t.Errorf("%d mails, and the error %v", mails, err)
		}
	})
}
