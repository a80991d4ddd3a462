package runtime

import (
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/transport"
)

// A script tells the virtual time since it began, in seconds.
type script struct{ began time.Time }

func newScript() script { return script{time.Now()} }

func (s script) between(from, to float64) bool {
	now := time.Since(s.began).Seconds()
	return from <= now && now < to
}

func (s script) until(second float64) {
	time.Sleep(time.Duration(second*float64(time.Second)) - time.Since(s.began))
}

// Node 2 and its region's client stop hearing from the coordinator, so the node still takes a committed
// write to be undecided when the client reads it. The client commits unawares, and the node returns first.
func TestReturningNodeWithdrawsNothingThatCommitted(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		clock := newScript()
		deafUntil := map[transport.Addr]float64{transport.Node(2): 4.5}
		drop(c, func(from, to transport.Addr, _ transport.Message) bool {
			reader := to.Role == transport.RoleClient && to.Region == 2
			return from == transport.Coordinator &&
				(clock.between(1, deafUntil[to]) || reader && clock.between(1, 5) || to == transport.Node(1) && clock.between(3.8, 5.2))
		})
		tasks := []func(*Tx) error{
			func(tx *Tx) error {
				clock.until(1.2)
				return raise("first")(tx)
			},
			func(tx *Tx) error {
				clock.until(3.9)
				_, err := tx.Get("first")
				putInt(tx, "n", 100)
				tx.Schedule(2)
				return err
			},
			func(tx *Tx) error {
				clock.until(6)
				return raise("child")(tx)
			},
		}
		mustRun(t, c, Job{
			Name: "chain", Tasks: 3, First: []int{0, 1}, Options: Options{Clients: 3},
			Place: func(task, _ int) int { return min(2*task, 2) },
			Run:   func(tx *Tx, task int) error { return tasks[task](tx) },
		})
		clock.until(30)
		wantValue(t, c, "n", "100")
		wantValue(t, c, "child", "1")
	})
}
