package runtime

import (
	"context"
	"errors"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
)

var checkedModes = []Mode{Optimistic, Locked, Sequential}

func TestJobsInAnyModesShareKeys(t *testing.T) {
	const counters, each = 5, 100
	table := Table[int]{Prefix: "counter/"}
	adding := func(mode Mode) Job {
		name := func(task int) string { return strconv.Itoa(task % counters) }
		return Job{
			Tasks: each, Options: Options{Mode: mode, Clients: counters},
			Place: func(task, _ int) int { return task % counters }, // so that no job takes a lock
			Keys: func(task int) Keys {
				return Keys{Reads: []string{table.Key(name(task))}, Writes: []string{table.Key(name(task))}}
			},
			Run: func(tx *Tx, task int) error {
				n, _, err := table.Get(tx, name(task))
				table.Put(tx, name(task), n+1)
				return err
			},
		}
	}
	for i, one := range checkedModes {
		for _, other := range checkedModes[i:] {
			t.Run(string(one+" and "+other), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					c := start(t, Config{Store: kv.Config{Network: kv.Regional()}})
					first := launch(t.Context(), c, adding(one))
					mustRun(t, c, adding(other))
					mustDo(t, (<-first).err)
					for i := range counters {
						wantValue(t, c, table.Key(strconv.Itoa(i)), strconv.Itoa(2*each/counters))
					}
				})
			})
		}
	}
}

// interrupted returns a job that increments n, and whose first attempt has put called between its read and its write.
func interrupted(t *testing.T, put func(context.Context, string, []byte) error) Job {
	var once sync.Once
	return one(func(tx *Tx) error {
		defer once.Do(func() { mustDo(t, put(t.Context(), "n", []byte("1000"))) })
		return increment(tx)
	})
}

func TestTaskDoesNotOverwriteAPlainWriteUnseen(t *testing.T) {
	for _, mode := range checkedModes {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			job := interrupted(t, plainClient(t, c, kv.ClientConfig{W: 3}).Put)
			job.Mode = mode
			if s := mustRun(t, c, job); s.Attempts != 2 || s.Violations != 1 {
				t.Errorf("%s: %+v", mode, s)
			}
			wantValue(t, c, "n", "1001")
			if r := rollbacksOf(t, c); len(r) != 1 || r[0].Strategy != Selective || !wire.Plain(r[0].Violations[0].Witness.Stale.Missed) {
				t.Errorf("%s: rollbacks: %+v", mode, r)
			}
		})
	}
}

// The objections come from afar, after the decision. Only the first can be as late as that.
func TestPlainWriteThatTheNearReplicaLacksIsNotOverwritten(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		drop(c, func(from, to transport.Addr, m transport.Message) bool {
			return (from.Role == transport.RoleClient && from.Region == 1 || m.Kind() == wire.KindOffer) && to == transport.Node(0)
		})
		plain := plainClient(t, c, kv.ClientConfig{Region: 1})
		keys := []string{"first", "second", "third"}
		for _, key := range keys {
			mustDo(t, plain.Put(t.Context(), key, []byte("1000")))
		}
		mustRun(t, c, Job{Tasks: len(keys), Options: Options{Clients: 1}, Run: func(tx *Tx, task int) error {
			time.Sleep(time.Second)
			n, _, err := Table[int]{}.Get(tx, keys[task])
			putInt(tx, keys[task], n+1)
			return err
		}})
		drop(c, func(transport.Addr, transport.Addr, transport.Message) bool { return false })
		var causes []string
		for _, r := range rollbacksOf(t, c) {
			causes = append(causes, r.Predicate)
		}
		if want := []string{"plain-write-missed", "fresh-reads", "fresh-reads"}; !slices.Equal(causes, want) {
			t.Errorf("the rollbacks were for %v, not %v", causes, want)
		}
		for _, key := range keys {
			wantValue(t, c, key, "1001")
		}
	})
}

// besideAWriter runs job while a kv client sets n to -1000, -2000 and so on, twice a second.
func besideAWriter(t *testing.T, c *Cluster, job Job) Summary {
	plain := plainClient(t, c, kv.ClientConfig{})
	ctx, stop := context.WithCancel(t.Context())
	var writing sync.WaitGroup
	defer writing.Wait()
	defer stop()
	writing.Go(func() {
		for n := -1000; ctx.Err() == nil; n -= 1000 {
			mustDo(t, plain.Put(t.Context(), "n", []byte(strconv.Itoa(n))))
			time.Sleep(500 * time.Millisecond)
		}
	})
	return mustRun(t, c, job)
}

func TestSlowTaskCommitsBesideAPlainWriter(t *testing.T) {
	for _, test := range []struct {
		name, writes string
		takes        time.Duration
		attempts     int
	}{
		{"it only reads the key", "copy", time.Second, 1},
		{"it takes longer than the watchdog first allows", "copy", 10 * time.Second, 2},
	} {
		t.Run(test.name, func(t *testing.T) {
			onGlobal(t, func(t *testing.T, c *Cluster) {
				s := besideAWriter(t, c, one(func(tx *Tx) error {
					n, err := getInt(tx)
					time.Sleep(test.takes)
					putInt(tx, test.writes, n+1)
					return errors.Join(err, raise("done")(tx))
				}))
				if s.Attempts != test.attempts {
					t.Errorf("%d attempts, not %d", s.Attempts, test.attempts)
				}
				wantValue(t, c, "done", "1")
				archive := c.Store().Archive()
				defer archive.Close()
				for _, r := range must(archive.History(t.Context(), "n")) {
					if !wire.Plain(r.Stamp) && r.Fate != "undone" {
						t.Errorf("the task's write of %s is %s", r.Value, r.Fate)
					}
				}
			})
		})
	}
}

// The watchdog gives its attempts up, so no verdict tells the task who its rivals are.
func TestSlowTaskCommitsBesideAJobThatNeverRests(t *testing.T) {
	long(t)
	onGlobal(t, func(t *testing.T, c *Cluster) {
		ctx, stop := context.WithCancel(t.Context())
		restless := one(func(tx *Tx) error {
			time.Sleep(300 * time.Millisecond)
			return increment(tx)
		})
		restless.Repeat = time.Hour
		ended := launch(ctx, c, restless)
		summary := mustRun(t, c, one(func(tx *Tx) error {
			_, err := getInt(tx)
			time.Sleep(2 * time.Second)
			return errors.Join(err, raise("done")(tx))
		}))
		wantRunning(t, ended)
		if summary.Attempts == 1 {
			t.Error("not staged: the other job spoilt no attempt")
		}
		stop()
		<-ended
		wantValue(t, c, "done", "1")
	})
}

// A plain write comes between a transfer's read and its write, in each of its first few attempts.
func TestTransferThatMissesPlainWritesTakesEffectWhole(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		plain, attempts := plainClient(t, c, kv.ClientConfig{W: 3}), 0
		mustDo(t, c.Do(t.Context(), func(tx *Tx) error {
			n, err := getInt(tx)
			attempts++
			if attempts <= 2*yieldAfter {
				err = errors.Join(err, plain.Put(t.Context(), "n", []byte(strconv.Itoa(100*attempts))))
			}
			putInt(tx, "n", n-10)
			putInt(tx, "credit", 10)
			return err
		}))
		if attempts != 2*yieldAfter+1 {
			t.Errorf("it made %d attempts", attempts)
		}
		wantValue(t, c, "n", "590")
		wantValue(t, c, "credit", "10")
	})
}

// Its process's other transactions must not wait for it meanwhile, as they would for a starved task's turn.
func TestTransactionThatNeverFitsBetweenPlainWritesFailsWhole(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		plain := plainClient(t, c, kv.ClientConfig{W: 3})
		doomed := c.NewSession().Go(t.Context(), func(tx *Tx) error {
			err := errors.Join(increment(tx), plain.Put(t.Context(), "n", []byte("1000")))
			putInt(tx, "credit", 10)
			return err
		})
		time.Sleep(10 * time.Second)
		if c.Transactions().Attempts < 13 {
			t.Fatalf("it has made only %d attempts, too few to starve", c.Transactions().Attempts)
		}
		began := time.Now()
		mustDo(t, c.Do(t.Context(), raise("other")))
		if took := time.Since(began); took > time.Second {
			t.Errorf("another transaction took %v", took)
		}
		if err := doomed.Wait(t.Context()); !errors.Is(err, ErrPlainConflict) || !strings.Contains(err.Error(), `"n"`) {
			t.Errorf("got %v", err)
		}
		wantValue(t, c, "n", "1000")
		wantValue(t, c, "credit", "")
	})
}

// offersToNode0 loses the offers by which the other nodes would hand a plain write on to node 0.
var offersToNode0 = lose("an offer to node 0", func(_, to transport.Addr, m transport.Message) bool {
	return m.Kind() == wire.KindOffer && to == transport.Node(0)
}).ifAny()

// putPastNode0 makes a plain write that nodes 1 and 2 acknowledge. Node 0 lacks it for as long as offers to that node are lost.
func putPastNode0(t *testing.T, c *Cluster, key, value string) {
	t.Helper()
	stage(t, c,
		offersToNode0,
		lose("the plain write to node 0", func(from, to transport.Addr, _ transport.Message) bool {
			return clientIn(1, from) && to == transport.Node(0)
		}),
	)
	plain := must(c.Store().Client(kv.ClientConfig{Region: 1}))
	mustDo(t, plain.Put(t.Context(), key, []byte(value)))
	_ = plain.Close() // it reports that node 0 never got the write
}

// incrementUnaware returns a job for one client that increments n, no earlier than the given second. Its first attempt must
// miss the plain write to n.
func incrementUnaware(t *testing.T, clock script, second float64) Job {
	first := true
	job := one(func(tx *Tx) error {
		clock.until(second)
		n, err := getInt(tx)
		if first && (n != 0 || err != nil) {
			t.Errorf("not staged: the first attempt was to miss the plain write, and read %d, %v", n, err)
		}
		first = false
		putInt(tx, "n", n+1)
		return err
	})
	job.Clients = 1
	return job
}

// Nodes 1 and 2 acknowledge a plain write, and node 2 loses its disk. It takes the task's write while it is still
// empty, and its reply arrives once it serves again, ahead of node 1's objection.
func TestNodeThatWasCatchingUpDoesNotVouchForAWrite(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		lab, dir := labOf(c), storeOf(c).Dir()
		mustRun(t, c, one(raise("founded")))
		putPastNode0(t, c, "n", "1000")

		clock := newScript()
		var (
			writer atomic.Pointer[transport.Addr]
			held   atomic.Bool
		)
		replies := func(node int) func(from, to transport.Addr, m transport.Message) bool {
			return func(from, to transport.Addr, m transport.Message) bool {
				w := writer.Load()
				return m.Kind() == wire.KindReply && from == transport.Node(node) && w != nil && to == *w && clock.between(0, 7)
			}
		}
		stage(t, c,
			expectMessage("the task's write", func(from, _ transport.Addr, m transport.Message) bool {
				if len(tentativeIn(m)) == 0 {
					return false
				}
				writer.CompareAndSwap(nil, &from)
				return true
			}),
			offersToNode0,
			lose("node 2's copy", func(_, _ transport.Addr, m transport.Message) bool {
				return refills(m) && clock.between(0, 2.5)
			}),
			lose("node 1's objection", replies(1)).withDetours(),
			delay("node 2's first reply, from while it is empty", 4*time.Second, func(from, to transport.Addr, m transport.Message) bool {
				if !replies(2)(from, to, m) || !clock.between(0, 2.5) {
					return false
				}
				return !held.Swap(true)
			}),
			lose("node 2's later replies", replies(2)).withDetours().ifAny(),
		)
		mustDo(t, errors.Join(lab.KillNode(2), os.RemoveAll(dir.Node(2)), lab.StartNode(2)))
		job := incrementUnaware(t, clock, 2)
		clock.until(1)
		wantCatchingUp(t, c, 2)
		mustRun(t, c, job)
		wantValue(t, c, "n", "1001")
	})
}

// Node 2 acknowledges a plain write, loses its disk and catches up, all before node 1 has the write and completes its
// majority. Node 1's objection is the last word to arrive.
func TestNodeThatForgotAPlainWriteDoesNotOutvoteAnObjection(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		lab, dir := labOf(c), storeOf(c).Dir()
		mustRun(t, c, one(raise("founded")))
		clock, written := newScript(), make(chan error)
		plainWrite := func(from transport.Addr, m transport.Message) bool {
			r, ok := m.(*wire.Request)
			return ok && len(r.Final) > 0 && clientIn(1, from)
		}
		stage(t, c,
			lose("an offer of the plain write", func(_, _ transport.Addr, m transport.Message) bool {
				return m.Kind() == wire.KindOffer
			}),
			lose("the plain write to node 0", func(from, to transport.Addr, m transport.Message) bool {
				return plainWrite(from, m) && to == transport.Node(0)
			}),
			delay("the plain write to node 1", 5*time.Second, func(from, to transport.Addr, m transport.Message) bool {
				return plainWrite(from, m) && to == transport.Node(1)
			}),
			delay("the task's write to node 1", 300*time.Millisecond, func(_, to transport.Addr, m transport.Message) bool {
				return len(tentativeIn(m)) > 0 && to == transport.Node(1)
			}).withDetours(),
		)
		plain := must(c.Store().Client(kv.ClientConfig{Region: 1, Timeout: 10 * time.Second}))
		go func() { written <- plain.Put(t.Context(), "n", []byte("1000")) }()
		clock.until(1)
		mustDo(t, errors.Join(lab.KillNode(2), os.RemoveAll(dir.Node(2)), lab.StartNode(2)))
		mustDo(t, <-written)
		if roster := coordinatorsView(t, c).Roster; roster.Unread != 0 {
			t.Errorf("not staged: node 2 has not caught up in %+v", roster)
		}
		_ = plain.Close() // node 0 never gets it

		if item := must(plainClient(t, c, kv.ClientConfig{Region: 2, R: 1}).Get(t.Context(), "n")); item.Value != nil {
			t.Errorf("not staged: node 2 was to forget the plain write, and has %q", item.Value)
		}
		mustRun(t, c, incrementUnaware(t, clock, 0))
		wantValue(t, c, "n", "1001")
	})
}

// Nodes 1 and 2 acknowledge a plain write, and node 2 loses its disk. It takes the task's write while it is still empty, and
// then copies the plain one from node 1, which dies before it can object.
func TestPlainWriteThatOnlyARefilledNodeHasIsNotOverwritten(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		lab, dir := labOf(c), storeOf(c).Dir()
		mustRun(t, c, one(raise("founded")))
		putPastNode0(t, c, "n", "1000")

		clock := newScript()
		stage(t, c,
			offersToNode0,
			lose("node 2's copy", func(_, _ transport.Addr, m transport.Message) bool {
				return refills(m) && clock.between(0, 2.5)
			}),
			lose("the task's write to node 1", func(_, to transport.Addr, m transport.Message) bool {
				return len(tentativeIn(m)) > 0 && to == transport.Node(1)
			}).withDetours(),
			expectMessage("the task's write to node 2, while that is empty", func(_, to transport.Addr, m transport.Message) bool {
				return len(tentativeIn(m)) > 0 && to == transport.Node(2) && clock.between(0, 2.5)
			}),
		)
		mustDo(t, errors.Join(lab.KillNode(2), os.RemoveAll(dir.Node(2)), lab.StartNode(2)))
		job := incrementUnaware(t, clock, 2)
		clock.until(1)
		wantCatchingUp(t, c, 2)
		ended := launch(t.Context(), c, job)
		clock.until(7)
		wantRunning(t, ended)
		mustDo(t, lab.KillNode(1))
		mustDo(t, (<-ended).err)
		wantValue(t, c, "n", "1001")
	})
}

// Node 1 restarts with conditional writes on their way to it, and from then on ignores their epoch.
func TestWritesOfAnEndedEpochAreNotSentForEver(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		clock, lab := newScript(), labOf(c)
		var first, late atomic.Int64
		drop(c, func(_, _ transport.Addr, m transport.Message) bool {
			if r, ok := m.(*wire.Request); ok && r.Epoch != 0 {
				if first.CompareAndSwap(0, int64(r.Epoch)); first.Load() == int64(r.Epoch) && !clock.between(0, 3) {
					late.Add(1)
				}
			}
			return false
		})
		job := Job{Tasks: 200, Options: Options{Clients: 1}, Run: func(tx *Tx, _ int) error {
			time.Sleep(20 * time.Millisecond)
			return increment(tx)
		}}
		ended := launch(t.Context(), c, job)
		clock.until(1)
		wantRunning(t, ended)
		mustDo(t, errors.Join(lab.KillNode(1), lab.StartNode(1)))
		mustDo(t, (<-ended).err)

		wantValue(t, c, "n", "200")
		wantRollbackFor(t, c, "node-returned")
		if n := late.Load(); n > 0 {
			t.Errorf("%d requests were sent long after their epoch had ended", n)
		}
		for _, r := range rollbacksOf(t, c) {
			if r.Predicate == "client-left" {
				t.Error("a client with nothing open ended the epoch by leaving")
			}
		}
	})
}
