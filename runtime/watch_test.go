package runtime

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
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

// A follower watches until its test ends.
type follower struct {
	mu      sync.Mutex
	commits []kv.Commit // those with writes
	arrived []time.Time
}

func follow(t *testing.T, c *Cluster, o WatchOptions) *follower {
	f, done := &follower{}, make(chan struct{})
	feed := c.Watch(t.Context(), o)
	t.Cleanup(func() { <-done })
	go func() {
		defer close(done)
		marked := time.Now()
		for commit, err := range feed {
			if err != nil && t.Context().Err() == nil || time.Since(marked) > time.Second {
				t.Errorf("%v after the last mark of progress, the feed has the error %v", time.Since(marked), err)
			}
			f.mu.Lock()
			if commit.Writes != nil {
				f.commits, f.arrived = append(f.commits, commit), append(f.arrived, time.Now())
			} else {
				marked = time.Now()
			}
			f.mu.Unlock()
		}
	}()
	return f
}

// lines returns one for each commit so far, such as "a=1 b=2".
func (f *follower) lines() (lines []string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, commit := range f.commits {
		var writes []string
		for _, w := range commit.Writes {
			if w.Value == nil {
				writes = append(writes, w.Key+" deleted")
			} else {
				writes = append(writes, fmt.Sprintf("%s=%.8s", w.Key, w.Value))
			}
		}
		lines = append(lines, strings.Join(writes, " "))
	}
	return lines
}

func (f *follower) want(t *testing.T, lines ...string) {
	t.Helper()
	if got := f.lines(); !slices.Equal(got, lines) {
		t.Errorf("the feed has\n%q, want\n%q", got, lines)
	}
}

func counted(from, through int) (lines []string) {
	for n := from; n <= through; n++ {
		lines = append(lines, fmt.Sprint("n=", n))
	}
	return lines
}

func TestTheFeedHasEveryKindOfCommitAndResumesFromAny(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		all, some := follow(t, c.Sites()[2], WatchOptions{}), follow(t, c, WatchOptions{Prefixes: []string{"b", "n"}})
		client, archive := plainClient(t, c, kv.ClientConfig{W: 3}), c.Store().Archive()
		defer archive.Close()
		mustDo(t, c.Do(t.Context(), func(tx *Tx) error { tx.Put("b", nil); tx.Put("a", []byte("1")); return nil }))
		first := must(archive.Latest(t.Context()))
		for range 2 {
			mustDo(t, c.Do(t.Context(), func(tx *Tx) error { tx.Add("n", 5); return nil }))
		}
		mustDo(t, client.Delete(t.Context(), "a"))
		time.Sleep(time.Second)
		mustDo(t, client.Import(t.Context(), kv.Import{Key: "b", Values: [][]byte{[]byte("new"), []byte("old")}}))
		time.Sleep(time.Second)
		must(c.Restore(t.Context(), first))
		time.Sleep(time.Second)
		want := []string{"a=1 b=", "n=5", "n=10", "a deleted", "b=old", "b=new", "a=1 b= n deleted"}
		all.want(t, want...)
		some.want(t, "b=", "n=5", "n=10", "b=old", "b=new", "b= n deleted")
		for i := range all.lines() {
			resumed := follow(t, c.Sites()[i%3], WatchOptions{After: all.commits[i].Stamp})
			time.Sleep(time.Second)
			resumed.want(t, want[i+1:]...)
		}
	})
}

func TestTheFeedIsWholeThroughRollbacksFailuresAndMoves(t *testing.T) {
	long(t)
	for _, nodes := range []int{3, 5} {
		synctest.Test(t, func(t *testing.T) {
			c := start(t, Config{Store: kv.Config{Nodes: nodes, Replicas: 3, Network: kv.Global()}})
			var followers []*follower
			for _, site := range c.Sites() {
				followers = append(followers, follow(t, site, WatchOptions{}))
			}
			stop := keepDoing(t, c.Sites(), 300*time.Millisecond, increment)
			time.Sleep(2 * time.Second)
			mustDo(t, labOf(c).KillNode(1))
			time.Sleep(4 * time.Second)
			mustDo(t, labOf(c).StartNode(1))
			time.Sleep(2 * time.Second)
			restartCoordinator(t, c, func() error { return nil })
			mustDo(t, labOf(c).StartNode(nodes))
			time.Sleep(6 * time.Second)
			removeNode(t, c, 2)
			time.Sleep(6 * time.Second)
			stop()
			wantNodes(t, c, (1<<(nodes+1)-1)&^0b100)
			followers = append(followers, follow(t, c, WatchOptions{After: hlc.Stamp{Time: 1}}))
			time.Sleep(3 * time.Second)
			if c.Transactions().Rollbacks == 0 {
				t.Error("not staged: nothing was rolled back")
			}
			for _, f := range followers {
				f.want(t, counted(1, c.Transactions().Tasks)...)
			}
		})
	}
}

// holdPlainWrites keeps every plain write from a node, for as long as held is true.
func holdPlainWrites(t *testing.T, c *Cluster, node int) (held *atomic.Bool) {
	held = new(atomic.Bool)
	held.Store(true)
	stage(t, c, lose("the plain writes", func(_, to transport.Addr, m transport.Message) bool {
		r, ok := m.(*wire.Request)
		return ok && to == transport.Node(node) && len(r.Final) > 0 && held.Load()
	}))
	return held
}

func TestALatePlainWriteComesNextUnlessItWasReplaced(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		near, far := follow(t, c, WatchOptions{}), follow(t, c.Sites()[2], WatchOptions{})
		held, client := holdPlainWrites(t, c, 2), plainClient(t, c, kv.ClientConfig{})
		mustDo(t, errors.Join(client.Put(t.Context(), "late", []byte("1")), client.Put(t.Context(), "replaced", []byte("1"))))
		time.Sleep(time.Second)
		mustDo(t, c.Do(t.Context(), func(tx *Tx) error { tx.Put("replaced", []byte("2")); return nil }))
		time.Sleep(time.Second)
		held.Store(false)
		time.Sleep(5 * time.Second)
		near.want(t, "late=1", "replaced=1", "replaced=2")
		far.want(t, "replaced=2", "late=1")
		time.Sleep(time.Minute) // the nodes then read their logs
		resumed := follow(t, c.Sites()[2], WatchOptions{After: far.commits[0].Stamp})
		time.Sleep(time.Second)
		resumed.want(t, "late=1")
	})
}

func TestAWatcherThatChangesReplicasHasALateWriteOnce(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		f := follow(t, c.Sites()[2], WatchOptions{})
		held := holdPlainWrites(t, c, 2)
		mustDo(t, plainClient(t, c, kv.ClientConfig{}).Put(t.Context(), "late", []byte("1")))
		mustDo(t, c.Do(t.Context(), increment))
		time.Sleep(time.Second)
		f.want(t, "n=1")
		mustDo(t, labOf(c).KillNode(2))
		time.Sleep(6 * time.Second)
		f.want(t, "n=1", "late=1")
		mustDo(t, labOf(c).StartNode(2))
		held.Store(false)
		time.Sleep(6 * time.Second)
		mustDo(t, c.Do(t.Context(), increment))
		time.Sleep(time.Second)
		f.want(t, "n=1", "late=1", "n=2")
	})
}

func TestASlowWatcherGetsWholeCommitsUntilItFallsOutOfTheWindow(t *testing.T) {
	withShortWindow(t, func(t *testing.T, c *Cluster) {
		quick, commits := follow(t, c, WatchOptions{Prefixes: []string{"n"}}), 0
		feed := c.Watch(t.Context(), WatchOptions{})
		mustDo(t, c.Do(t.Context(), func(tx *Tx) error {
			for i := range 5 { // several pages
				tx.Put(fmt.Sprint("big", i), bytes.Repeat([]byte("x"), kv.MaxValueBytes))
			}
			return nil
		}))
		for commit, err := range feed {
			if err != nil {
				if !errors.Is(err, kv.ErrOutsideWindow) || commits != 1 {
					t.Errorf("after %d commits the feed ends with %v", commits, err)
				}
				break
			}
			if commit.Writes == nil {
				continue
			}
			if commits++; len(commit.Writes) != 5 {
				t.Fatalf("commit %d has %d writes", commits, len(commit.Writes))
			}
			for range 8 {
				time.Sleep(time.Second)
				mustDo(t, c.Do(t.Context(), increment))
			}
		}
		time.Sleep(time.Second)
		quick.want(t, counted(1, 8)...)
	})
}

func TestIdleWatchersShareOnePollAndDelayNoOther(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		site := c.Sites()[1]
		for i := range 1000 {
			follow(t, site, WatchOptions{Prefixes: []string{fmt.Sprint("idle/", i, "/")}})
		}
		busy := follow(t, site, WatchOptions{Prefixes: []string{"n"}})
		time.Sleep(2 * time.Second)
		var polls atomic.Int64
		drop(c, func(_, _ transport.Addr, m transport.Message) bool {
			if m.Kind() == wire.KindFeed {
				polls.Add(1)
			}
			return false
		})
		clock := newScript()
		for n := 1; n <= 10; n++ {
			pending := c.NewSession().Go(t.Context(), increment)
			for must(viewInt(t.Context(), site, ViewOptions{})) < n {
				time.Sleep(time.Millisecond)
			}
			time.Sleep(10 * time.Millisecond)
			busy.want(t, counted(1, n)...)
			mustDo(t, pending.Wait(t.Context()))
		}
		clock.until(10)
		if polls.Load() > 100 {
			t.Errorf("the watchers polled %d times in ten seconds", polls.Load())
		}
	})
}

func TestWatchersThatBeginOrResumeTogetherShareTheirPolls(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		mustDo(t, c.Do(t.Context(), increment))
		first := c.Committed()
		time.Sleep(5 * time.Second)
		mustDo(t, c.Do(t.Context(), increment))
		var polls atomic.Int64
		drop(c, func(_, _ transport.Addr, m transport.Message) bool {
			if m.Kind() == wire.KindFeed {
				polls.Add(1)
			}
			return false
		})
		resumed := follow(t, c, WatchOptions{Prefixes: []string{"n"}, After: first})
		var beginning sync.WaitGroup
		for i := range 500 {
			beginning.Go(func() { follow(t, c, WatchOptions{Prefixes: []string{fmt.Sprint("new/", i, "/")}}) })
			beginning.Go(func() { follow(t, c, WatchOptions{Prefixes: []string{fmt.Sprint("resumed/", i, "/")}, After: first}) })
		}
		beginning.Wait()
		time.Sleep(2 * time.Second)
		resumed.want(t, counted(2, 2)...)
		if polls.Load() > 100 {
			t.Errorf("the watchers polled %d times in their first two seconds", polls.Load())
		}
	})
}

func TestAWatcherEndsWithItsCause(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		last := func(ctx context.Context, o WatchOptions, meanwhile func()) (last error) {
			for _, last = range c.Watch(ctx, o) {
				meanwhile()
			}
			return last
		}
		ctx, cancel := context.WithCancel(t.Context())
		invalid, cancelled := last(ctx, WatchOptions{Prefixes: []string{"\x00"}}, func() {}), last(ctx, WatchOptions{}, cancel)
		closed := last(t.Context(), WatchOptions{}, func() { mustDo(t, c.Close()) })
		if !errors.Is(invalid, kv.ErrInvalid) || !errors.Is(cancelled, context.Canceled) || !errors.Is(closed, ErrClosed) {
			t.Errorf("the feeds end with %v, %v and %v", invalid, cancelled, closed)
		}
	})
}
