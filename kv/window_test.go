package kv_test

import (
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
)

func TestADirectoryKeepsItsWindow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir, began := t.TempDir(), time.Now()
		// write opens dir, and reports whether the first write of all is still in the window after a few more.
		write := func(cfg kv.Config) bool {
			cfg.Dir, cfg.Nodes = dir, 1
			c := open(t, cfg)
			u, archive := connect(t, c, kv.ClientConfig{}), c.Archive()
			for i := range 3 {
				u.put("k", fmt.Sprint(i))
				time.Sleep(2 * time.Second)
			}
			history, err := archive.History(t.Context(), "k")
			archive.Close()
			must(t, errors.Join(err, u.Close(), c.Close()))
			return history[0].Stamp.Time.Wall().Sub(began) < time.Second
		}
		write(kv.Config{Window: time.Hour})
		time.Sleep(30 * time.Minute)
		if !write(kv.Config{}) {
			t.Error("the window fell back to the default")
		}
		time.Sleep(2 * time.Hour)
		if !write(kv.Config{KeepHistory: true}) {
			t.Error("history was trimmed in spite of KeepHistory")
		}
		if write(kv.Config{}) {
			t.Error("KeepHistory outlasted its cluster")
		}
	})
}
