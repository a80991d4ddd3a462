package runtime

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
)

var rows = Table[int]{"row/"}

// list returns up to most of the rows, as text.
func list(tx *Tx, most int) (string, error) {
	var found []string
	for row, err := range rows.Scan(tx) {
		if err != nil {
			return "", err
		}
		if found = append(found, fmt.Sprint(row.Name, row.Value)); len(found) == most {
			break
		}
	}
	return strings.Join(found, " "), nil
}

func TestScanShowsItsOwnWritesInOrderInEveryMode(t *testing.T) {
	for _, mode := range []Mode{Optimistic, Locked, Sequential, Unchecked} {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			mustDo(t, errors.Join(rows.Load(t.Context(), c, map[string]int{"b": 1, "d": 2, "f": 3}), Table[int]{"row"}.Load(t.Context(), c, map[string]int{"s": 9})))
			var all, two string
			job := one(func(tx *Tx) (err error) {
				rows.Put(tx, "a", 4)
				rows.Put(tx, "f", 5)
				rows.Delete(tx, "b")
				if two, err = list(tx, 2); err == nil {
					all, err = list(tx, 0)
				}
				return err
			})
			job.Mode = mode
			if mustRun(t, c, job); all != "a4 d2 f5" || two != "a4 d2" {
				t.Errorf("%s: %q, and %q", mode, all, two)
			}
			if got := must(rows.ReadAll(t.Context(), c)); !maps.Equal(got, map[string]int{"a": 4, "d": 2, "f": 5}) {
				t.Errorf("%s left %v", mode, got)
			}
			if _, present, err := rows.Read(t.Context(), c, "b"); present || err != nil {
				t.Errorf("%s left b: %v", mode, err)
			}
		})
	}
}

func TestOnlyAChangeInThePartReadDoomsAScan(t *testing.T) {
	for name, c := range map[string]struct {
		change    func(*Tx)
		most      int
		want      string
		rollbacks int
	}{
		"appears":            {func(tx *Tx) { rows.Put(tx, "c", 7) }, 2, "b1 c7", 1},
		"appears at the end": {func(tx *Tx) { rows.Put(tx, "z", 7) }, 0, "b1 d2 f3 z7", 1},
		"leaves":             {func(tx *Tx) { rows.Delete(tx, "b") }, 2, "d2 f3", 1},
		"appears beyond":     {func(tx *Tx) { rows.Put(tx, "e", 7) }, 2, "b1 d2", 0},
		"leaves beyond":      {func(tx *Tx) { rows.Delete(tx, "f") }, 2, "b1 d2", 0},
	} {
		t.Run(name, func(t *testing.T) {
			onGlobal(t, func(t *testing.T, cluster *Cluster) {
				sites := warm(t, cluster)
				mustDo(t, rows.Load(t.Context(), cluster, map[string]int{"b": 1, "d": 2, "f": 3}))
				sites[0].NewSession().Go(t.Context(), func(tx *Tx) error { c.change(tx); return nil })
				time.Sleep(10 * time.Millisecond)
				got, err := Call(t.Context(), sites[2], func(tx *Tx) (string, error) { return list(tx, c.most) })
				if n := cluster.Transactions().Rollbacks; got != c.want || err != nil || n != c.rollbacks {
					t.Errorf("got %q, %v, after %d rollbacks", got, err, n)
				}
			})
		})
	}
}

// Each task adds a row unless there are five. No two touch the same key.
func TestTasksThatCountRowsAreSerial(t *testing.T) {
	for _, mode := range []Mode{Optimistic, Locked, Sequential} {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			mustRun(t, c, Job{
				Tasks: 12, Options: Options{Mode: mode},
				Keys: func(task int) Keys { return Keys{Writes: []string{rows.Key(fmt.Sprint(task))}} },
				Run: func(tx *Tx, task int) error {
					found, err := list(tx, 0)
					if len(strings.Fields(found)) < 5 {
						rows.Put(tx, fmt.Sprint(task), 0)
					}
					return err
				},
			})
			if n := countPresent(t, c, rows.Prefix); n != 5 {
				t.Errorf("%s left %d rows", mode, n)
			}
		})
	}
}

func TestScanPastItsLimitFails(t *testing.T) {
	long(t)
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{})
		large, value := Table[string]{"large/"}, strings.Repeat("x", 1_000_000)
		all := map[string]string{}
		for i := range MaxScanBytes/len(value) + 1 {
			all[fmt.Sprint(i)] = value
		}
		mustDo(t, large.Load(t.Context(), c, all))
		if _, err := large.ReadAll(t.Context(), c); !errors.Is(err, kv.ErrInvalid) || !strings.Contains(err.Error(), "past the limit") {
			t.Errorf("got %v", err)
		}
		mustDo(t, c.Do(t.Context(), func(tx *Tx) error { large.Delete(tx, "0"); return nil }))
		if got, err := large.ReadAll(t.Context(), c); len(got) != len(all)-1 || err != nil {
			t.Errorf("got %d rows, %v", len(got), err)
		}
	})
}

// An attempt finds no item, and then a count of one. No serial run shows that, so it may never end.
func TestWatchdogFindsAPhantom(t *testing.T) {
	for _, how := range []string{"get", "scan"} {
		t.Run(how, func(t *testing.T) {
			onLocal(t, func(t *testing.T, c *Cluster) {
				ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
				defer cancel()
				insert := c.NewSession().Go(ctx, func(tx *Tx) error {
					time.Sleep(50 * time.Millisecond)
					putInt(tx, "item/1", 1)
					putInt(tx, "n", 1)
					return nil
				})
				var misled atomic.Bool
				err := c.Do(ctx, func(tx *Tx) error {
					items := 0
					if how == "scan" {
						for _, err := range tx.Scan("item/") {
							if err != nil {
								return err
							}
							items++
						}
					} else if value, _ := tx.Get("item/1"); value != nil {
						items++
					}
					time.Sleep(100 * time.Millisecond)
					n, err := getInt(tx)
					if err == nil && n != items {
						misled.Store(true)
						<-tx.Context().Done() // stands for a loop that only an impossible state keeps going
					}
					return err
				})
				if mustDo(t, insert.Wait(t.Context())); err != nil {
					t.Errorf("the attempt was never cancelled: %v", err)
				}
				if !misled.Load() {
					t.Error("not staged: no attempt saw the impossible state")
				}
			})
		})
	}
}

// Each task counts the keys that those before it wrote. Their writes are still in the client's hands when it lists the range.
func TestScanSeesItsOwnClientsEarlierWrites(t *testing.T) {
	for name, options := range map[string]Options{"selective": {Clients: 1}, "off": {Clients: 1, Rollback: Off}} {
		t.Run(name, func(t *testing.T) {
			onGlobal(t, func(t *testing.T, c *Cluster) {
				const tasks = 20
				s := mustRun(t, c, Job{Tasks: tasks, Options: options, Run: func(tx *Tx, _ int) error {
					n := 0
					for _, err := range tx.Scan("row/") {
						if n++; err != nil {
							return err
						}
					}
					putInt(tx, fmt.Sprintf("row/%02d", n), n)
					return nil
				}})
				if rows := countPresent(t, c, "row/"); rows != tasks || s.Attempts != tasks {
					t.Errorf("%d rows, and %+v", rows, s)
				}
			})
		})
	}
}

// A key reaches the second transaction's replica after its scan, and before something else makes it read that key.
func TestLaterReadDoesNotHideWhatAScanMissed(t *testing.T) {
	for name, test := range map[string]struct {
		predicates []monitor.Predicate
		claim      func(*Tx) error
	}{
		"it reads its own sum": {nil, func(tx *Tx) error {
			tx.Max("room/9", 1)
			_, err := tx.Get("room/9")
			return err
		}},
		"a predicate needs the sum": {[]monitor.Predicate{monitor.Never("crowded", monitor.Compare("room/{n}", monitor.OpGreater, 99))}, func(tx *Tx) error {
			tx.Add("room/9", 1)
			return nil
		}},
		"it only writes": {nil, raise("room/9")},
	} {
		t.Run(name, func(t *testing.T) {
			onGlobal(t, func(t *testing.T, c *Cluster) {
				mustDo(t, c.Configure(TxOptions{Predicates: test.predicates}))
				sites, missed := warm(t, c), false
				mustDo(t, sites[2].Do(t.Context(), func(tx *Tx) error {
					for _, err := range tx.Scan("room/") {
						return err
					}
					if !missed {
						missed = true
						mustDo(t, sites[0].Do(t.Context(), raise("room/9")))
					}
					putInt(tx, "~second guest", 1)
					return test.claim(tx)
				}))
				if !missed {
					t.Fatal("the scan missed nothing")
				}
				wantValue(t, c, "~second guest", "")
			})
		})
	}
}
