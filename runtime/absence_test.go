package runtime

import (
	"errors"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
)

// Each node is away in turn while the counter is raised. Every replica can still show every step.
func TestAbsencesLeaveTheWindowWhole(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		archive := c.Store().Archive()
		defer archive.Close()
		var moments []hlc.Stamp
		raise := func() {
			mustDo(t, c.Do(t.Context(), increment))
			moments = append(moments, must(archive.Latest(t.Context())).At())
		}
		stage(t, c, expectMessage("a question for what was missed", func(_, _ transport.Addr, m transport.Message) bool {
			return refills(m) && m.Kind() != wire.KindScan
		}))
		for node := range 3 {
			raise()
			mustDo(t, labOf(c).KillNode(node))
			time.Sleep(3 * time.Second)
			wantAbsent(t, c, node)
			raise()
			raise()
			mustDo(t, labOf(c).StartNode(node))
			time.Sleep(3 * time.Second)
		}
		for i, at := range moments {
			state, err := archive.At(t.Context(), at)
			mustDo(t, err)
			var values []string
			for item, err := range state.Scan(t.Context(), "n") {
				mustDo(t, err)
				values = append(values, string(item.Value))
			}
			if v, err := state.Verify(t.Context()); err != nil || v.Differing > 0 || len(values) != 1 || values[0] != strconv.Itoa(i+1) {
				t.Errorf("after step %d the counter is %v, and the replicas give %+v, %v", i+1, values, v, err)
			}
		}
	})
}

func TestAPlannedStopPausesOthersOnlyBriefly(t *testing.T) {
	for node := range 3 {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			timed := func() time.Duration {
				began := time.Now()
				mustDo(t, c.Do(t.Context(), increment))
				return time.Since(began)
			}
			timed()
			usual := timed()
			var stopping sync.WaitGroup
			stopping.Go(func() { mustDo(t, storeOf(c).StopNode(node)) })
			for range 20 {
				if took := timed(); took > 4*usual { // in virtual time
					t.Errorf("while node %d stopped, a call took %v against the usual %v", node, took, usual)
				}
			}
			stopping.Wait()
			wantAbsent(t, c, node)
			mustDo(t, labOf(c).StartNode(node))
			time.Sleep(3 * time.Second)
			wantValue(t, c, "n", "22")
		})
	}
}

func TestANodeThatCannotBeSparedIsNotDeclaredAbsentForLeaving(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		mustDo(t, c.Do(t.Context(), increment))
		mustDo(t, errors.Join(storeOf(c).StopNode(1), storeOf(c).StopNode(2)))
		if absent := coordinatorsView(t, c).Roster.Absent; absent != 1<<1 {
			t.Errorf("the absent nodes are %b", absent)
		}
		mustDo(t, errors.Join(labOf(c).StartNode(1), labOf(c).StartNode(2)))
		mustDo(t, c.Do(t.Context(), increment))
		time.Sleep(3 * time.Second)
		wantValue(t, c, "n", "2")
	})
}

func TestPlainWritesThatANodeMissedAreInItsHistory(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		mustDo(t, storeOf(c).StopNode(2))
		client := must(c.Store().Client(kv.ClientConfig{}))
		for _, value := range []string{"first", "second"} {
			mustDo(t, client.Put(t.Context(), "k", []byte(value)))
		}
		if client.Close() == nil {
			t.Fatal("not staged: every replica has the writes")
		}
		mustDo(t, labOf(c).StartNode(2))
		time.Sleep(3 * time.Second)
		archive := c.Store().Archive()
		defer archive.Close()
		history := must(archive.History(t.Context(), "k"))
		if len(history) != 2 || len(history[0].Arrived) != 3 {
			t.Errorf("the history is %+v", history)
		}
	})
}

// Node 2 goes away while a lock is held, and the job ends without it.
func TestCatchingUpBringsTheReleaseOfALock(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		var mark atomic.Pointer[string]
		stage(t, c, expectMessage("a mark", func(_, to transport.Addr, m transport.Message) bool {
			r, ok := m.(*wire.Request)
			if !ok || to != transport.Node(2) || len(r.Final) == 0 || !strings.Contains(r.Final[0].Key, "held/") {
				return false
			}
			mark.CompareAndSwap(nil, &r.Final[0].Key)
			return true
		}))
		job := declared(counter(3))
		job.Mode, job.Clients = Locked, 3
		job.Run = func(tx *Tx, _ int) error {
			time.Sleep(time.Second)
			return increment(tx)
		}
		ended := launch(t.Context(), c, job)
		for mark.Load() == nil {
			time.Sleep(10 * time.Millisecond)
		}
		time.Sleep(300 * time.Millisecond)
		if heldBy(t, c, 2, *mark.Load()).Deleted() {
			t.Fatal("not staged: node 2 does not have the mark")
		}
		mustDo(t, labOf(c).KillNode(2))
		mustDo(t, (<-ended).err)
		wantAbsent(t, c, 2)
		mustDo(t, labOf(c).StartNode(2))
		time.Sleep(3 * time.Second)
		if held := heldBy(t, c, 2, *mark.Load()); !held.Deleted() {
			t.Errorf("node 2 still shows the lock as held: %v", held)
		}
	})
}

// putTwiceWithoutNode2 returns a snapshot from between two puts. Their client is gone, and hands nothing on.
func putTwiceWithoutNode2(t *testing.T, c *Cluster, archive *kv.Archive) (between func() *kv.Snapshot) {
	t.Helper()
	client := must(c.Store().Client(kv.ClientConfig{}))
	mustDo(t, client.Put(t.Context(), "k", []byte("first")))
	first := must(client.Get(t.Context(), "k")).Versions.Newest().Stamp
	mustDo(t, client.Put(t.Context(), "k", []byte("second")))
	if client.Close() == nil {
		t.Fatal("not staged: every replica has the writes")
	}
	wantAbsent(t, c, 2)
	return func() *kv.Snapshot { return must(archive.At(t.Context(), first)) }
}

func asksWhatWasMissed(_, _ transport.Addr, m transport.Message) bool {
	admin, ok := m.(*wire.Admin)
	return ok && admin.Missed != nil
}

// The link from the coordinator stalls, as it does for a frozen process. So the first thing that node 2 hears on its return is
// a decision from before its absence.
func TestANodeThatWasStalledKeepsItsHistory(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		archive := c.Store().Archive()
		defer archive.Close()
		mustDo(t, c.Do(t.Context(), increment))
		time.Sleep(time.Second)
		clock := newScript()
		stage(t, c,
			delay("the coordinator's decisions", 15*time.Second, func(from, to transport.Addr, m transport.Message) bool {
				_, decision := m.(*wire.Decision)
				return decision && to == transport.Node(2) && clock.between(0, 15)
			}),
			lose("all else of node 2", func(from, to transport.Addr, _ transport.Message) bool {
				return (from == transport.Node(2) || to == transport.Node(2)) && clock.between(0, 15)
			}),
			expectMessage("a question for what was missed", asksWhatWasMissed),
		)
		clock.until(4)
		between := putTwiceWithoutNode2(t, c, archive)
		clock.until(40)
		if v := must(between().Verify(t.Context())); v.Differing > 0 {
			t.Errorf("the replicas of a snapshot inside the window differ: %+v", v)
		}
	})
}

func TestANodeWhoseClockIsAheadKeepsItsHistory(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		offsetClock(c, transport.Node(2), 4*time.Second)
		stage(t, c, expectMessage("a question for what was missed", asksWhatWasMissed))
		archive := c.Store().Archive()
		defer archive.Close()
		mustDo(t, c.Do(t.Context(), increment))
		time.Sleep(time.Second)
		mustDo(t, storeOf(c).StopNode(2))
		between := putTwiceWithoutNode2(t, c, archive)
		mustDo(t, labOf(c).StartNode(2))
		time.Sleep(20 * time.Second)
		if v := must(between().Verify(t.Context())); v.Differing > 0 {
			t.Errorf("the replicas of a snapshot inside the window differ: %+v", v)
		}
	})
}

// The last entry in node 0's log is older than the window, and a little older than its peers' last entries.
func TestAShortAbsenceAfterAQuietSpellKeepsTheHistory(t *testing.T) {
	long(t)
	synctest.Test(t, func(t *testing.T) {
		const window = 20 * time.Second
		c := start(t, Config{Store: kv.Config{Network: kv.Global(), Window: window}})
		stage(t, c, expectMessage("a question for what was missed", asksWhatWasMissed))
		mustDo(t, c.Do(t.Context(), increment))
		time.Sleep(2 * window)
		clock := newScript()
		mustDo(t, labOf(c).KillNode(0))
		clock.until(3)
		wantAbsent(t, c, 0)
		for _, value := range []string{"first", "second"} {
			mustDo(t, c.Do(t.Context(), func(tx *Tx) error { tx.Put("k", []byte(value)); return nil }))
		}
		time.Sleep(2 * time.Second)
		mustDo(t, labOf(c).StartNode(0))
		time.Sleep(3 * time.Second)
		if !clock.between(0, window.Seconds()) {
			t.Fatal("not staged: the absence began before the window")
		}
		archive := c.Store().Archive()
		defer archive.Close()
		first := must(archive.History(t.Context(), "k"))[0]
		if _, logged := first.Arrived[0]; !logged {
			t.Errorf("node 0 lacks the write of %q in its history", first.Value)
		}
	})
}
