package runtime

import (
	"context"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/mulligan-kv/mulligan/internal/store"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime/internal/cluster"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// onGlobal runs test in virtual time, on three nodes that are continents apart.
func onGlobal(t *testing.T, test func(*testing.T, *Cluster)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(t, start(t, Config{Store: kv.Config{Network: kv.Global()}})) })
}

func start(t *testing.T, cfg Config) *Cluster {
	t.Helper()
	cfg.Store.NoSync = true
	c, err := Start(cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := c.Close(); err != nil {
			t.Error(err)
		}
	})
	return c
}

func mustRun(t *testing.T, c *Cluster, job Job) Summary {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute) // of virtual time
	defer cancel()
	summary, err := c.Run(ctx, job)
	if err != nil {
		t.Fatal(err)
	}
	return summary
}

// wantValue checks key on the replica in each region. Absent is "".
func wantValue(t *testing.T, c *Cluster, key, want string) {
	t.Helper()
	for region := range kv.Regions {
		store, err := c.Store().Client(kv.ClientConfig{Region: region, R: 1})
		if err != nil {
			t.Fatal(err)
		}
		if item, err := store.Get(t.Context(), key); err != nil || string(item.Value) != want {
			t.Errorf("region %d has %s = %q, %v; want %q", region, key, item.Value, err, want)
		}
		store.Close()
	}
}

func rollbacksOf(t *testing.T, c *Cluster) (all []Rollback) {
	t.Helper()
	time.Sleep(time.Second) // for the last one to finish
	for r, err := range c.Rollbacks() {
		if err != nil {
			t.Fatal(err)
		}
		all = append(all, r)
	}
	return all
}

// drop loses every message for which lost is true.
func drop(c *Cluster, lost func(from, to transport.Addr, m transport.Message) bool) {
	netOf(c).SetFault(func(from, to transport.Addr, m transport.Message) []time.Duration {
		if lost(from, to, m) {
			return nil
		}
		return []time.Duration{0}
	})
}

// getInt reads the counter "n".
func getInt(tx *Tx) (int, error) {
	value, err := tx.Get("n")
	if value == nil {
		return 0, err
	}
	return strconv.Atoi(string(value))
}

func putInt(tx *Tx, key string, n int) { tx.Put(key, []byte(strconv.Itoa(n))) }

func increment(tx *Tx) error {
	n, err := getInt(tx)
	putInt(tx, "n", n+1)
	return err
}

func counter(tasks int) Job {
	return Job{Tasks: tasks, Run: func(tx *Tx, _ int) error { return increment(tx) }}
}

// race returns a job of two tasks, in regions 0 and 1. On the global network the
// second starts once the first has ended, but cannot see its writes yet.
func race(first, second func(*Tx) error) Job {
	return Job{
		Tasks:   2,
		Options: Options{Clients: 2},
		Run: func(tx *Tx, task int) error {
			if task == 0 {
				time.Sleep(20 * time.Millisecond) // region 1 hears of the start 38 ms later
				return first(tx)
			}
			return second(tx)
		},
	}
}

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

// plainClient returns a client of kv that lasts as long as the test.
func plainClient(t *testing.T, c *Cluster, cfg kv.ClientConfig) *kv.Client {
	client := must(c.Store().Client(cfg))
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func countPresent(t *testing.T, c *Cluster, prefix string) (n int) {
	t.Helper()
	for _, err := range plainClient(t, c, kv.ClientConfig{}).Scan(t.Context(), prefix) {
		mustDo(t, err)
		n++
	}
	return n
}

// marking returns a named job whose tasks each take so long to write a key of their own.
func marking(tasks int, think time.Duration) Job {
	return Job{Name: "marking", Tasks: tasks, Options: Options{Resume: true, Clients: 3}, Run: func(tx *Tx, task int) error {
		time.Sleep(think)
		putInt(tx, "mark/"+strconv.Itoa(task), task)
		return nil
	}}
}

func netOf(c *Cluster) *transport.Memory {
	return storeOf(c).Fabric().Net.(*transport.Memory)
}

func clientIn(region int, a transport.Addr) bool {
	return a.Role == transport.RoleClient && int(a.Region) == region
}

// maxOpen is a client's most undecided attempts, as the manual has it.
const maxOpen = 4096

// yieldAfter is the unit in which a test's plain writer counts the attempts that it spoils, before it yields to the task.
const yieldAfter = 3

func storeOf(c *Cluster) *store.Cluster { return (*store.Cluster)(c.Store()) }

func as(c *Cluster, p quorum.Process) *Cluster { return (*Cluster)((*cluster.Cluster)(c).As(p)) }

// A lab kills and starts a cluster's servers.
type lab struct {
	KillNode, StartNode               func(id int) error
	KillCoordinator, StartCoordinator func() error
}

func labOf(c *Cluster) lab {
	return lab{storeOf(c).KillNode, storeOf(c).StartNode, (*cluster.Cluster)(c).KillCoordinator, (*cluster.Cluster)(c).StartCoordinator}
}

// long skips a test under -short, as the race detector would take seconds over it.
func long(t *testing.T) {
	if testing.Short() {
		t.SkipNow()
	}
}

// onLocal runs test in virtual time, on a network with no delay.
func onLocal(t *testing.T, test func(*testing.T, *Cluster)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(t, start(t, Config{})) })
}
