package runtime

import (
	"testing"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// Node 2 is late with task 0's addition, and has task 1's. Task 2 reads a majority under its lock, and both answers have task 1's stamp.
func TestReviewSequentialJobWithDeltasIsNeverStale(t *testing.T) {
	for name, add := range map[string]func(*Tx) error{"put": increment, "add": func(tx *Tx) error { tx.Add("n", 1); return nil }} {
		t.Run(name, func(t *testing.T) {
			onGlobal(t, func(t *testing.T, c *Cluster) {
				script := newScript()
				drop(c, func(from, to transport.Addr, m transport.Message) bool {
					return clientIn(0, from) && to == transport.Node(2) && m.Kind() == wire.KindRequest && script.between(1.5, 6)
				})
				var seen []int
				s := mustRun(t, c, Job{
					Tasks: 3, First: []int{0}, Options: Options{Mode: Sequential, Clients: 3},
					Place: func(task, _ int) int { return min(2*task, 2) },
					Keys: func(task int) Keys {
						if task == 2 {
							return Keys{Reads: []string{"n"}}
						}
						return Keys{Reads: []string{"n"}, Writes: []string{"n"}}
					},
					Run: func(tx *Tx, task int) error {
						if task == 2 {
							n, err := getInt(tx)
							seen = append(seen, n)
							return err
						}
						script.until(2)
						tx.Schedule(task + 1)
						return add(tx)
					},
				})
				if wantValue(t, c, "n", "2"); s.Violations != 0 {
					t.Errorf("task 2 saw %v, and %+v", seen, s)
				}
			})
		})
	}
}
