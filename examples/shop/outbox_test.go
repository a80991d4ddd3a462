package main

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// Each relay is cut short in the middle of sending. One is away for longer than the window.
func TestTheOutboxLosesNoOrderWhenItsRelayDies(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster, err := runtime.Start(runtime.Config{Store: kv.Config{Network: kv.Global(), Window: 5 * time.Second, NoSync: true}})
		if err != nil {
			t.Fatal(err)
		}
		defer cluster.Close()
		const orders = 60
		go func() {
			for i := range orders {
				time.Sleep(200 * time.Millisecond)
				if err := outbox.Load(t.Context(), cluster, map[string]string{fmt.Sprint(i): "tea"}); err != nil {
					t.Error(err)
				}
			}
		}()
		sent, sends, errKilled := map[string]bool{}, 0, errors.New("killed")
		for life := 0; len(sent) < orders; life++ {
			if life == 2 {
				time.Sleep(10 * time.Second)
			}
			ctx, kill := context.WithTimeout(t.Context(), time.Minute)
			err := relay{cluster.Sites()[life%3], func(o order) error {
				sends++
				if life != 2 && sends%7 == 0 {
					return errKilled
				}
				if sent[o.ID] = true; len(sent) == orders || life == 2 && len(sent) == orders-10 {
					kill()
				}
				return nil
			}}.run(ctx)
			kill()
			if !errors.Is(err, errKilled) && !errors.Is(err, context.Canceled) {
				t.Fatalf("with %d orders sent, relay %d ends with %v", len(sent), life, err)
			}
		}
		if sends > 2*orders {
			t.Errorf("%d orders took %d sends", orders, sends)
		}
		time.Sleep(time.Second)
	})
}
