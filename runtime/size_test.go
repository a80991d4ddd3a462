package runtime

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/kv"
)

func TestDeltasThatGrowPastTheLimitFailTheirTransaction(t *testing.T) {
	long(t)
	onLocal(t, func(t *testing.T, c *Cluster) {
		const keys = 17
		plain := plainClient(t, c, kv.ClientConfig{W: 3})
		for i := range keys {
			mustDo(t, plain.Write(t.Context(), kv.Write{Key: fmt.Sprint("text/", i), Value: bytes.Repeat([]byte("x"), kv.MaxValueBytes)}))
		}
		err := c.Do(t.Context(), func(tx *Tx) error {
			for i := range keys {
				tx.Add(fmt.Sprint("text/", i), 1) // which writes the text back
			}
			return increment(tx)
		})
		if !errors.Is(err, kv.ErrInvalid) || !strings.Contains(err.Error(), "results of Add") {
			t.Errorf("got %v", err)
		}
		mustDo(t, c.Do(t.Context(), increment))
		wantValue(t, c, "n", "1")
	})
}

// Each of these is far within the limit on keys and values, and would still not fit in a message.
func TestWhatNoMessageCanCarryFailsItsSender(t *testing.T) {
	const many = 2000
	keys := make([]string, many)
	for i := range keys {
		keys[i] = fmt.Sprint(i)
	}
	for name, job := range map[string]Job{
		"tiny keys": one(func(tx *Tx) error {
			for _, key := range keys {
				tx.Put(key, nil)
			}
			return nil
		}),
		"the marks of scheduled tasks": {Name: "spawning", Tasks: many, First: []int{0}, Run: func(tx *Tx, _ int) error {
			for task := range many {
				tx.Schedule(task)
			}
			return nil
		}},
		"locks": {Tasks: 2, Options: Options{Mode: Sequential, Clients: 2}, Keys: func(int) Keys { return Keys{Writes: keys} }, Run: func(*Tx, int) error { return nil }},
	} {
		t.Run(name, func(t *testing.T) {
			onLocal(t, func(t *testing.T, c *Cluster) {
				small := as(c, quorum.Process{})
				small.inner.Host().Fabric.MaxMessage = 64 << 10
				_, err := small.Run(t.Context(), job)
				if _, ok := errors.AsType[*TaskError](err); !ok || !errors.Is(err, kv.ErrInvalid) || !strings.Contains(err.Error(), "bytes to send") {
					t.Errorf("got %v", err)
				}
				mustRun(t, small, counter(3))
			})
		})
	}
}
