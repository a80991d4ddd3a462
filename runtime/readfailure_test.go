package runtime

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// These tests have views, readers and watchers meet failures, moves and wrong clocks.

// The reader's nearest node is cut off after the reader was made, and the cluster commits without that node.
func TestAReaderBesideAnAbsentNodeLacksNoCommit(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		mustDo(t, c.Do(t.Context(), increment))
		reader := must(c.Sites()[2].Reader(t.Context()))
		defer reader.Close()
		time.Sleep(time.Second)
		mustDrop(t, c, func(from, to transport.Addr, _ transport.Message) bool {
			return (regionOf(from) == 2) != (regionOf(to) == 2)
		})
		mustDo(t, c.Do(t.Context(), increment))
		wantAbsent(t, c, 2)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		if item, err := reader.Get(ctx, "n"); err == nil && string(item.Value) != "2" {
			t.Errorf("after 2 has committed, Get returns %s", item.Value)
		}
		for item, err := range reader.Scan(ctx, "n") {
			if err == nil && string(item.Value) != "2" {
				t.Errorf("after 2 has committed, Scan returns %s", item.Value)
			}
		}
	})
}

// The journal's host restarts, and its node is back before the coordinator is.
func TestAViewHasTheLastStateAfterTheJournalsHostRestarts(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		mustDo(t, c.Sites()[1].Do(t.Context(), increment))
		time.Sleep(10 * time.Second)
		site := c.Sites()[0]
		if !site.Committed().IsZero() {
			t.Fatal("not staged: the viewing process has been told of a commit")
		}
		restartCoordinator(t, c, func() error {
			mustDo(t, labOf(c).KillNode(0))
			mustDo(t, labOf(c).StartNode(0))
			time.Sleep(10 * time.Second) // by then no node is in touch with the coordinator
			if string(heldBy(t, c, 0, "n").Newest().Value) != "1" {
				t.Fatal("not staged: node 0 lacks the commit")
			}
			if n, err := viewInt(t.Context(), site, ViewOptions{}); err != nil || n != 1 {
				t.Errorf("long after 1 committed, a view has %d and the error %v", n, err)
			}
			return nil
		})
	})
}

// Node 2 has only the newer of two plain writes, and the other nodes have only the older one when the watcher turns to them.
func TestAWatcherThatChangesReplicasNeverTakesAKeyBack(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		f := follow(t, c.Sites()[2], WatchOptions{})
		var healed atomic.Bool
		carries := func(m transport.Message, value string) bool {
			r, ok := m.(*wire.Request)
			return ok && !healed.Load() && slices.ContainsFunc(r.Final, func(c retrolog.Change) bool { return string(c.Version.Value) == value })
		}
		stage(t, c,
			lose("the older write", func(_, to transport.Addr, m transport.Message) bool {
				return to == transport.Node(2) && carries(m, "old")
			}).withDetours(),
			lose("the newer write", func(_, to transport.Addr, m transport.Message) bool {
				return to != transport.Node(2) && carries(m, "new")
			}).withDetours())
		mustDo(t, plainClient(t, c, kv.ClientConfig{}).Put(t.Context(), "k", []byte("old")))
		mustDo(t, plainClient(t, c, kv.ClientConfig{Region: 2, R: 1, W: 1}).Put(t.Context(), "k", []byte("new")))
		time.Sleep(time.Second)
		if !slices.Equal(f.lines(), []string{"k=new"}) {
			t.Fatalf("not staged: the feed begins with %q", f.lines())
		}
		mustDo(t, labOf(c).KillNode(2))
		time.Sleep(6 * time.Second)
		healed.Store(true)
		mustDo(t, labOf(c).StartNode(2))
		time.Sleep(20 * time.Second)
		for node := range 3 {
			if value := heldBy(t, c, node, "k").Newest().Value; string(value) != "new" {
				t.Fatalf("not staged: node %d ends with %s", node, value)
			}
		}
		f.want(t, "k=new")
	})
}

// A node that was absent fetches the commits that it missed from several peers, and so gets some of them twice.
func TestTheFeedOfANodeThatHasJustCaughtUpHasEachWriteOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{Store: kv.Config{Nodes: 5, Replicas: 3, Network: kv.Regional()}})
		site := c.Sites()[2]
		writeAll := func(tx *Tx) error {
			for _, w := range someKeys() {
				tx.Put(w.Key, w.Value)
			}
			return nil
		}
		time.Sleep(3 * time.Second)
		follow(t, site, WatchOptions{}) // so that node 2 keeps the end of its feed in memory
		mustDo(t, c.Do(t.Context(), writeAll))
		time.Sleep(3 * time.Second)
		after := site.Committed()
		var healed, resuming atomic.Bool
		stage(t, c,
			lose("what crosses the border of region 2", func(from, to transport.Addr, _ transport.Message) bool {
				return !healed.Load() && (regionOf(from) == 2) != (regionOf(to) == 2)
			}),
			expectMessage("the resumed watcher's first poll of node 2", func(_, to transport.Addr, m transport.Message) bool {
				f, ok := m.(*wire.Feed)
				return ok && resuming.Load() && to == transport.Node(2) && f.After == after
			}))
		for range 3 {
			mustDo(t, c.Do(t.Context(), writeAll))
		}
		wantAbsent(t, c, 2)
		healed.Store(true)
		for coordinatorsView(t, c).Roster.Unread != 0 {
			time.Sleep(10 * time.Millisecond)
		}
		resuming.Store(true)
		resumed := follow(t, inRegionUntilCleanup(t, c, 2), WatchOptions{After: after})
		time.Sleep(2 * time.Second)
		lines := resumed.lines()
		if len(lines) != 3 {
			t.Fatalf("the feed has %d commits, want 3", len(lines))
		}
		for i, line := range lines {
			if writes := len(strings.Fields(line)); writes != len(someKeys()) {
				t.Errorf("commit %d has %d writes, want %d", i+1, writes, len(someKeys()))
			}
		}
	})
}

// inRegionUntilCleanup returns another process, which is closed at the end of the test.
func inRegionUntilCleanup(t *testing.T, c *Cluster, region int) *Cluster {
	process := inRegion(c, region)
	t.Cleanup(func() { mustDo(t, process.Close()) })
	return process
}

func TestAWatcherThatBeginsInAnOutageWaitsItOut(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		mustDo(t, c.Do(t.Context(), increment))
		clock := newScript()
		mustDrop(t, c, func(from, _ transport.Addr, _ transport.Message) bool {
			return clientIn(2, from) && clock.between(0, 30)
		})
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		for _, err := range c.Sites()[2].Watch(ctx, WatchOptions{}) {
			if err != nil && ctx.Err() == nil {
				t.Errorf("the feed ends with %v", err)
			}
		}
	})
}

func TestAWatcherWithABacklogStillMarksProgress(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		const backlog = 30
		feed := c.Watch(t.Context(), WatchOptions{})
		for range backlog {
			mustDo(t, c.Do(t.Context(), increment))
		}
		marked, commits := time.Now(), 0
		for commit, err := range feed {
			mustDo(t, err)
			if gap := time.Since(marked); gap > time.Second {
				t.Fatalf("after %d commits there has been no mark of progress for %v", commits, gap)
			}
			if commit.Writes == nil {
				marked = time.Now()
				continue
			}
			if commits++; commits == backlog {
				break
			}
			time.Sleep(100 * time.Millisecond)
		}
	})
}

// The second attempt of a Do that only reads runs in a view. Close must end its context, as it does a first attempt's.
func TestCloseEndsATransactionThatIsReadingAView(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		attempts, inView, ended := 0, make(chan struct{}), make(chan error, 1)
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		go func() {
			ended <- c.Do(ctx, func(tx *Tx) error {
				_, err := getInt(tx)
				if attempts++; attempts == 1 {
					return errors.Join(err, c.Sites()[1].Do(ctx, increment))
				}
				close(inView)
				<-tx.Context().Done()
				return context.Cause(tx.Context())
			})
		}()
		select {
		case <-inView:
		case err := <-ended:
			t.Fatalf("not staged: the first attempt ended the call with %v", err)
		}
		closed := time.Now()
		mustDo(t, c.Close())
		if err := <-ended; !errors.Is(err, ErrClosed) {
			t.Errorf("%v after Close, Do ends with %v", time.Since(closed), err)
		}
	})
}

// The plain writer's clock is ahead, by less than is allowed. Every replica has its write before Do is called.
func TestASecondAttemptSeesAPlainWriteFromBeforeTheCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{Store: kv.Config{Network: kv.Regional()}})
		mustDo(t, c.Sites()[2].Do(t.Context(), increment))
		mustDo(t, c.Do(t.Context(), increment))
		skewRegion1(c, 400*time.Millisecond)
		mustDo(t, plainClient(t, c, kv.ClientConfig{Region: 1, W: 3}).Put(t.Context(), "plain", []byte("1")))
		wantStampAhead(t, c, 0, "plain")
		attempts, value := 0, []byte(nil)
		mustDo(t, c.Do(t.Context(), func(tx *Tx) (err error) {
			_, err = getInt(tx)
			if attempts++; attempts == 1 {
				return errors.Join(err, c.Sites()[2].Do(t.Context(), increment))
			}
			value, err = tx.Get("plain")
			return err
		}))
		if attempts != 2 {
			t.Fatalf("not staged: there were %d attempts", attempts)
		}
		if string(value) != "1" {
			t.Errorf("the second attempt reads %q", value)
		}
	})
}

// A plain writer whose clock is ahead replaces some keys. Then node 3 joins, and copies only the newest version of each.
func TestAViewOfANodeThatHasGainedKeysHasThemAll(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{Store: kv.Config{Network: kv.Regional()}})
		mustDo(t, c.Do(t.Context(), func(tx *Tx) error {
			for _, w := range someKeys() {
				tx.Put(w.Key, w.Value)
			}
			return nil
		}))
		skewRegion1(c, 8*time.Second)
		writer := plainClient(t, c, kv.ClientConfig{Region: 1, W: 3})
		for _, w := range someKeys() {
			mustDo(t, writer.Put(t.Context(), w.Key, []byte("later")))
		}
		mustDo(t, labOf(c).StartNode(3))
		time.Sleep(4 * time.Second)
		wantNodes(t, c, 0b1111)
		wantStampAhead(t, c, 2, "some/0")
		var absent []string
		mustDo(t, c.View(t.Context(), ViewOptions{}, func(tx *Tx) error {
			for _, w := range someKeys() {
				value, err := tx.Get(w.Key)
				if err != nil {
					return err
				}
				if value == nil {
					absent = append(absent, w.Key)
				}
			}
			return nil
		}))
		if len(absent) > 0 {
			t.Errorf("a view lacks %d of the %d keys that its process committed, and nobody deleted: %q", len(absent), len(someKeys()), absent)
		}
	})
}

// Each key has one replica, so no other node can answer for the one whose clock is wrong.
func TestANodeWhoseClockIsBehindServesViewsAndWatchers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{Store: kv.Config{Network: kv.Regional(), Replicas: 1}})
		watcher := follow(t, c, WatchOptions{Prefixes: []string{"n"}})
		offsetClock(c, transport.Node(2), -100*time.Second)
		netOf(c).SetFault(func(from, to transport.Addr, _ transport.Message) []time.Duration {
			if from == transport.Coordinator && to == transport.Node(2) { // so that readers know of a commit first
				return []time.Duration{60 * time.Millisecond}
			}
			return []time.Duration{0}
		})
		for n := 1; n <= 10; n++ {
			mustDo(t, c.Do(t.Context(), increment))
			for _, site := range c.Sites() {
				if got, err := viewInt(t.Context(), site, ViewOptions{After: c.Committed()}); got != n || err != nil {
					t.Fatalf("after %d commits a view has %d, and the error %v", n, got, err)
				}
			}
		}
		time.Sleep(time.Second)
		watcher.want(t, counted(1, 10)...)
	})
}
