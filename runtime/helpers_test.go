package runtime

import (
	"context"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/mulligan-kv/mulligan/internal/store"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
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

// drop loses every message for which lost is true. If the test depends on a loss, use mustDrop or stage instead.
func drop(c *Cluster, lost func(from, to transport.Addr, m transport.Message) bool) {
	netOf(c).SetFault(func(from, to transport.Addr, m transport.Message) []time.Duration {
		if lost(from, to, m) {
			return nil
		}
		return []time.Duration{0}
	})
}

// mustDrop is drop, and fails the test at its end if no message was lost.
func mustDrop(t *testing.T, c *Cluster, lost func(from, to transport.Addr, m transport.Message) bool) {
	t.Helper()
	stage(t, c, lose("the loss that the test relies on", lost))
}

// A netRule says what the network does to the messages that match.
type netRule struct {
	what    string // names those messages in a failure
	matches func(from, to transport.Addr, m transport.Message) bool
	// delays has an extra delay for each copy that is delivered, so a message with none is lost.
	delays   []time.Duration
	optional bool
}

func lose(what string, matches func(from, to transport.Addr, m transport.Message) bool) netRule {
	return netRule{what: what, matches: matches}
}

func delay(what string, by time.Duration, matches func(from, to transport.Addr, m transport.Message) bool) netRule {
	return netRule{what: what, matches: matches, delays: []time.Duration{by}}
}

// expectMessage leaves the messages alone, and only requires that one is sent.
func expectMessage(what string, matches func(from, to transport.Addr, m transport.Message) bool) netRule {
	return delay(what, 0, matches)
}

// ifAny marks a rule as a precaution, which need not match any message.
func (r netRule) ifAny() netRule {
	r.optional = true
	return r
}

// withDetours applies a rule about a client and a node also to what they send each other by way of the coordinator.
// Without that, a lost message arrives all the same after about half a second.
func (r netRule) withDetours() netRule {
	direct := r.matches
	r.matches = func(from, to transport.Addr, m transport.Message) bool {
		detour, ok := m.(*wire.Detour)
		switch {
		case !ok:
			return direct(from, to, m)
		case from == transport.Coordinator:
			return false // the rule was applied on the way to the coordinator
		case from == detour.Client:
			return direct(from, transport.Node(detour.Node), detour.Message)
		}
		return direct(from, detour.Client, detour.Message)
	}
	return r
}

// stage puts each message through the first rule that matches it, in place of any earlier faults. It fails the test at
// its end for each rule that matched nothing, since the test has then not met the situation that it is about.
func stage(t *testing.T, c *Cluster, rules ...netRule) {
	t.Helper()
	matched := make([]atomic.Bool, len(rules))
	netOf(c).SetFault(func(from, to transport.Addr, m transport.Message) []time.Duration {
		for i, rule := range rules {
			if rule.matches(from, to, m) {
				matched[i].Store(true)
				return rule.delays
			}
		}
		return []time.Duration{0}
	})
	t.Cleanup(func() {
		for i, rule := range rules {
			if !rule.optional && !matched[i].Load() {
				t.Errorf("not staged: no message matched %q", rule.what)
			}
		}
	})
}

// wantRunning checks that none of the launched jobs has ended.
func wantRunning(t *testing.T, jobs ...<-chan ending) {
	t.Helper()
	for _, ended := range jobs {
		if len(ended) > 0 {
			t.Error("not staged: the job has already ended")
		}
	}
}

// wantRollbackFor checks that the coordinator has recorded a rollback with this predicate or cause.
func wantRollbackFor(t *testing.T, c *Cluster, cause string) {
	t.Helper()
	var causes []string
	for _, r := range rollbacksOf(t, c) {
		causes = append(causes, r.Predicate)
	}
	if !slices.Contains(causes, cause) {
		t.Errorf("not staged: the rollbacks were for %q, and none for %q", causes, cause)
	}
}

// askServer sends one question straight to a node or the coordinator.
func askServer(t *testing.T, c *Cluster, server transport.Addr, question func(id uint64) transport.Message) (*wire.Reply, error) {
	session := storeOf(c).Fabric().Connect(quorum.Config{}, nil)
	defer session.Close()
	return session.Ask(t.Context(), server, question)
}

// coordinatorsView asks the coordinator how the cluster stands.
func coordinatorsView(t *testing.T, c *Cluster) *wire.Standing {
	t.Helper()
	reply, err := askServer(t, c, transport.Coordinator, func(id uint64) transport.Message { return &wire.Status{ID: id} })
	mustDo(t, err)
	return reply.Standing
}

// wantAbsent checks that the coordinator is doing without node.
func wantAbsent(t *testing.T, c *Cluster, node int) {
	t.Helper()
	if roster := coordinatorsView(t, c).Roster; !quorum.Set(roster.Absent).Has(node) {
		t.Errorf("not staged: node %d is not absent in %+v", node, roster)
	}
}

// wantCatchingUp checks that node is present, and does not serve reads yet.
func wantCatchingUp(t *testing.T, c *Cluster, node int) {
	t.Helper()
	if roster := coordinatorsView(t, c).Roster; !quorum.Set(roster.Unread &^ roster.Absent).Has(node) {
		t.Errorf("not staged: node %d is not catching up in %+v", node, roster)
	}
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

func as(c *Cluster, p quorum.Process) *Cluster { return &Cluster{c.inner.As(p)} }

// A lab kills and starts a cluster's servers.
type lab struct {
	KillNode, StartNode               func(id int) error
	KillCoordinator, StartCoordinator func() error
}

func labOf(c *Cluster) lab {
	return lab{storeOf(c).KillNode, storeOf(c).StartNode, c.inner.KillCoordinator, c.inner.StartCoordinator}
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

// offsetClock puts one server's clock ahead by offset. Every other clock is right.
func offsetClock(c *Cluster, server transport.Addr, offset time.Duration) {
	netOf(c).SetClocks(func(a transport.Addr) time.Duration {
		if a == server {
			return offset
		}
		return 0
	})
}
