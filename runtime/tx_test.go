package runtime

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/kv"
)

func one(run func(*Tx) error) Job {
	return Job{Tasks: 1, Run: func(tx *Tx, _ int) error { return run(tx) }}
}

func TestTxReadsItsOwnWrites(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		mustRun(t, c, one(func(tx *Tx) error {
			tx.Put("kept", []byte("old"))
			tx.Put("gone", []byte("old"))
			return nil
		}))
		mustRun(t, c, one(func(tx *Tx) error {
			kept, _ := tx.Get("kept")
			copy(kept, "XXX") // the task's own copy
			for i := range 20 {
				putInt(tx, fmt.Sprint("k", i%12), i)
			}
			tx.Delete("gone")
			tx.Put("empty", nil)
			got, err := tx.GetMany([]string{"kept", "k3", "k11", "gone", "empty", "never"})
			if fmt.Sprintf("%q", got) != `["old" "15" "11" "" "" ""]` || got[3] != nil || got[4] == nil || got[5] != nil {
				t.Errorf("got %#v", got)
			}
			return err
		}))
		wantValue(t, c, "kept", "old")
		wantValue(t, c, "gone", "")
		wantValue(t, c, "k3", "15")
	})
}

func TestMisledAttemptCannotFailTheJob(t *testing.T) {
	for name, misbehave := range map[string]func(*Tx) error{
		"error": func(*Tx) error { return errors.New("impossible") },
		"panic": func(*Tx) error { panic("impossible") },
		"hang":  func(tx *Tx) error { <-tx.Context().Done(); return nil },
	} {
		t.Run(name, func(t *testing.T) {
			onGlobal(t, func(t *testing.T, c *Cluster) {
				summary := mustRun(t, c, race(
					increment,
					func(tx *Tx) error {
						if n, err := getInt(tx); n == 0 && err == nil {
							return misbehave(tx)
						}
						return increment(tx)
					}))
				if summary.Attempts != 3 {
					t.Errorf("%d attempts, want 3", summary.Attempts)
				}
				wantValue(t, c, "n", "2")
			})
		})
	}
}

func TestFailureWithFreshReadsFailsTheJob(t *testing.T) {
	errBroke := errors.New("broke")
	for want, fail := range map[string]func(*Tx) error{
		"task 0: broke":        func(*Tx) error { return errBroke },
		"task 0: panic: broke": func(*Tx) error { panic("broke") },
		"the key is empty":     func(tx *Tx) error { tx.Put("", nil); return nil },
		"which is reserved":    func(tx *Tx) error { _, err := tx.Get("\x00job"); return err },
		"the limit is 1048576": func(tx *Tx) error { tx.Put("big", make([]byte, kv.MaxValueBytes+1)); return nil },
	} {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			_, err := c.Run(t.Context(), one(func(tx *Tx) error {
				putInt(tx, "n", 1)
				return fail(tx)
			}))
			if _, ok := errors.AsType[*TaskError](err); !ok || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %s", err, want)
			}
			wantValue(t, c, "n", "")
		})
	}
}
