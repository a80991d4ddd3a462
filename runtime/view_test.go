package runtime

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
)

func viewInt(ctx context.Context, c *Cluster, o ViewOptions) (n int, err error) {
	err = c.View(ctx, o, func(tx *Tx) error {
		n, err = getInt(tx)
		return err
	})
	return n, err
}

// keepDoing has each site run a transaction so often, without waiting for the last. The function returned waits for them all.
func keepDoing(t *testing.T, sites []*Cluster, every time.Duration, run func(*Tx) error) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var callers sync.WaitGroup
	for _, site := range sites {
		callers.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(every) {
				callers.Go(func() {
					if err := site.Do(t.Context(), run); err != nil {
						t.Error(err)
					}
				})
			}
		})
	}
	return func() {
		cancel()
		callers.Wait()
	}
}

func regionOf(a transport.Addr) int {
	if a.Role == transport.RoleClient {
		return int(a.Region)
	}
	return int(a.ID) % 3
}

func TestViewsAreLocalAndFreshBesideWriters(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		began := time.Now()
		stop := keepDoing(t, c.Sites(), 50*time.Millisecond, func(tx *Tx) error {
			putInt(tx, "n", int(time.Since(began)))
			return nil
		})
		defer stop()
		time.Sleep(2 * time.Second)
		drop(c, func(from, to transport.Addr, m transport.Message) bool {
			if m.Kind() == wire.KindLook && regionOf(from) != regionOf(to) {
				t.Errorf("%v asks %v", from, to)
			}
			return false
		})
		for range 50 {
			for region, site := range c.Sites() {
				asked := time.Now()
				written := must(viewInt(t.Context(), site, ViewOptions{MaxStaleness: 500 * time.Millisecond}))
				if took, age := time.Since(asked), time.Since(began)-time.Duration(written); took > 10*time.Millisecond || age > 500*time.Millisecond {
					t.Fatalf("a view in region %d took %v, and is %v old", region, took, age)
				}
			}
			time.Sleep(17 * time.Millisecond)
		}
	})
}

func TestAViewHasWhatItsProcessWasToldOf(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		sites, want := c.Sites(), 0
		if n := must(viewInt(t.Context(), c, ViewOptions{})); n != 0 || !c.Committed().IsZero() {
			t.Errorf("a new cluster has %d at %v", n, c.Committed())
		}
		var stamps []hlc.Stamp
		for i, site := range sites {
			mustDo(t, site.Do(t.Context(), increment))
			want++
			stamps = append(stamps, site.Committed())
			own, other := must(viewInt(t.Context(), site, ViewOptions{})), must(viewInt(t.Context(), sites[(i+1)%3], ViewOptions{After: stamps[i]}))
			if own != want || other != want {
				t.Errorf("after commit %d its own region sees %d, and another %d", want, own, other)
			}
		}
		mustRun(t, c, counter(10))
		if n := must(viewInt(t.Context(), c, ViewOptions{})); n != want+10 {
			t.Errorf("after a job a view has %d", n)
		}
		for i, at := range stamps {
			if n := must(viewInt(t.Context(), sites[2], ViewOptions{At: at})); n != i+1 {
				t.Errorf("at commit %d a view has %d", i+1, n)
			}
		}
		time.Sleep(time.Minute)
		if n := must(viewInt(t.Context(), sites[1], ViewOptions{At: hlc.EndOf(hlc.FromWall(time.Now()))})); n != want+10 {
			t.Errorf("now a view has %d", n)
		}
	})
}

func TestAPlainWriteShowsInViewsWithNoTransactionRunning(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		for region := range c.Sites() {
			time.Sleep(time.Second)
			clock := newScript()
			mustDo(t, plainClient(t, c, kv.ClientConfig{Region: region, R: 1}).Put(t.Context(), "n", fmt.Append(nil, region+1)))
			clock.until(0.5)
			for _, site := range c.Sites() {
				if n := must(viewInt(t.Context(), site, ViewOptions{})); n != region+1 {
					t.Errorf("half a second after the write of %d a view has %d", region+1, n)
				}
			}
		}
	})
}

func TestViewsGoOnInARegionThatIsCutOff(t *testing.T) {
	for region := range 3 {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			site := c.Sites()[region]
			mustDo(t, site.Do(t.Context(), increment))
			time.Sleep(10 * time.Second)
			must(viewInt(t.Context(), site, ViewOptions{MaxStaleness: time.Second})) // an idle cluster is not stale
			mustDrop(t, c, func(from, to transport.Addr, _ transport.Message) bool {
				return (regionOf(from) == region) != (regionOf(to) == region)
			})
			for range 100 {
				began := time.Now()
				if n := must(viewInt(t.Context(), site, ViewOptions{})); n != 1 || time.Since(began) > 10*time.Millisecond {
					t.Fatalf("in region %d a view has %d after %v", region, n, time.Since(began))
				}
				time.Sleep(200 * time.Millisecond)
			}
			// The coordinator's own region knows that nothing has committed.
			if _, err := viewInt(t.Context(), site, ViewOptions{MaxStaleness: 5 * time.Second}); errors.Is(err, ErrStale) == (region == 0) {
				t.Errorf("in region %d a view that must be fresh ends with %v", region, err)
			}
			drop(c, func(_, _ transport.Addr, _ transport.Message) bool { return false })
			time.Sleep(5 * time.Second)
			must(viewInt(t.Context(), site, ViewOptions{MaxStaleness: time.Second}))
		})
	}
}

func TestViewsLeaveANodeThatIsLeftBehind(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		site := c.Sites()[2]
		must(viewInt(t.Context(), site, ViewOptions{}))
		mustDrop(t, c, func(from, to transport.Addr, _ transport.Message) bool {
			return from == transport.Coordinator && to == transport.Node(2)
		})
		mustDo(t, c.Do(t.Context(), increment))
		time.Sleep(4 * time.Second)
		wantAbsent(t, c, 2)
		if n := must(viewInt(t.Context(), site, ViewOptions{})); n != 1 {
			t.Errorf("a view has %d", n)
		}
	})
}

// Only the node on the journal's host hears of the horizon, so the commit could yet be lost with that host.
func TestNoReaderSeesACommitThatIsNotPublished(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		mustDo(t, c.Do(t.Context(), increment))
		reader := must(c.Reader(t.Context()))
		defer reader.Close()
		clock := newScript()
		stage(t, c, lose("the decisions for the offsite nodes", func(_, to transport.Addr, m transport.Message) bool {
			return m.Kind() == wire.KindDecision && to != transport.Node(0) && clock.between(0, 1.5)
		}))
		pending := c.NewSession().Go(t.Context(), increment)
		clock.until(0.6)
		if final := must(ask(t, c, 0, wire.Request{Reads: []string{"n"}, FinalOnly: true})); string(final.Values[0].Newest().Value) != "2" {
			t.Fatal("not staged: node 0's horizon has not passed the write")
		}
		if n := must(viewInt(t.Context(), c, ViewOptions{})); n != 1 {
			t.Errorf("a view has %d", n)
		}
		if item, err := reader.Get(t.Context(), "n"); err == nil && string(item.Value) != "1" && clock.between(0, 1.5) {
			t.Errorf("a reader has %s", item.Value)
		}
		mustDo(t, pending.Wait(t.Context()))
	})
}

func TestAViewRefusesWhatItCannotDo(t *testing.T) {
	withShortWindow(t, func(t *testing.T, c *Cluster) {
		mustDo(t, c.Do(t.Context(), increment))
		old := c.Committed()
		for range 5 {
			time.Sleep(time.Second)
			mustDo(t, c.Do(t.Context(), increment))
		}
		table, effects := Table[int]{Prefix: "t/"}, 0
		for name, test := range map[string]struct {
			o    ViewOptions
			read func(*Tx)
			want error
		}{
			"Put":           {read: func(tx *Tx) { table.Put(tx, "a", 1) }, want: ErrReadOnly},
			"Delete":        {read: func(tx *Tx) { tx.Delete("n") }, want: ErrReadOnly},
			"Add":           {read: func(tx *Tx) { tx.Add("n", 1) }, want: ErrReadOnly},
			"too old":       {o: ViewOptions{At: old}, want: kv.ErrOutsideWindow},
			"in the future": {o: ViewOptions{At: hlc.EndOf(hlc.FromWall(time.Now().Add(time.Hour)))}, want: kv.ErrOutsideWindow},
			"two options":   {o: ViewOptions{At: old, After: old}, want: kv.ErrInvalid},
			"negative":      {o: ViewOptions{MaxStaleness: -1}, want: kv.ErrInvalid},
		} {
			err := c.View(t.Context(), test.o, func(tx *Tx) error {
				tx.AfterCommit(func() { effects++ })
				test.read(tx)
				return nil
			})
			if !errors.Is(err, test.want) || effects > 0 {
				t.Errorf("%s: the view ends with %v, and %d effects", name, err, effects)
			}
		}
		mustDo(t, c.Close())
		if _, err := viewInt(t.Context(), c, ViewOptions{}); !errors.Is(err, ErrClosed) {
			t.Errorf("after Close a view ends with %v", err)
		}
	})
}

func TestATransactionThatOnlyReadsIsAttemptedAtMostTwice(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		var acknowledged atomic.Int64
		defer keepDoing(t, c.Sites(), 50*time.Millisecond, func(tx *Tx) error {
			n, err := getInt(tx)
			putInt(tx, "n", n+1)
			tx.AfterCommit(func() { acknowledged.Store(max(acknowledged.Load(), int64(n+1))) })
			return err
		})()
		errOwn, repeated := errors.New("its own"), 0
		for i := range 30 {
			least, attempts, effects, n := acknowledged.Load(), 0, 0, 0
			err := c.Sites()[i%3].Do(t.Context(), func(tx *Tx) (err error) {
				attempts++
				tx.AfterCommit(func() { effects++ })
				if n, err = getInt(tx); err != nil || i%5 > 1 {
					return err
				} else if i%5 == 1 {
					panic("on purpose")
				}
				return errOwn
			})
			_, panicked := errors.AsType[*TaskError](err)
			rightOutcome := [...]bool{errors.Is(err, errOwn) && effects == 0, panicked && effects == 0, err == nil && effects == 1}[min(i%5, 2)]
			if !rightOutcome || attempts > 2 || int64(n) < least {
				t.Errorf("call %d read %d after %d had committed, in %d attempts; it ended with %v and %d effects", i, n, least, attempts, err, effects)
			}
			repeated += attempts - 1
		}
		if repeated < 10 {
			t.Errorf("not staged: only %d calls had a conflict", repeated)
		}
	})
}

func TestATransactionThatWritesOnlyWhenRunAgainStillCommits(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		attempts := 0
		mustDo(t, c.Do(t.Context(), func(tx *Tx) error {
			n, err := getInt(tx)
			if attempts++; attempts == 1 {
				mustDo(t, c.Sites()[1].Do(t.Context(), increment))
			}
			if n > 0 {
				putInt(tx, "n", n+10)
			}
			return err
		}))
		wantValue(t, c, "n", "11")
		if s := c.Transactions(); s.Tasks != 2 || s.Attempts != attempts+1 {
			t.Errorf("after %d attempts the summary is %+v", attempts, s)
		}
	})
}

func TestAReaderSeesEveryCommitAndNothingElse(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		var serial, acknowledged atomic.Int64
		var committed sync.Map
		stop := keepDoing(t, c.Sites(), 100*time.Millisecond, func(tx *Tx) error {
			value, err := tx.Get("k")
			var n, last int64
			_, _ = fmt.Sscan(string(value), &n, &last) // an absent key counts as zero
			next := fmt.Sprint(n+1, serial.Add(1))
			tx.Put("k", []byte(next))
			tx.AfterCommit(func() {
				committed.Store(next, true)
				acknowledged.Store(max(acknowledged.Load(), n+1))
			})
			return err
		})
		var seen []string
		var readers []*kv.Client
		for _, site := range c.Sites() {
			readers = append(readers, must(site.Reader(t.Context())))
			defer readers[len(readers)-1].Close()
		}
		for i := range 30 {
			least, value := acknowledged.Load(), must(readers[i%3].Get(t.Context(), "k")).Value
			for item, err := range readers[i%3].Scan(t.Context(), "k") {
				mustDo(t, err)
				seen = append(seen, string(item.Value))
			}
			var n int64
			if _, _ = fmt.Sscan(string(value), &n); n < least {
				t.Errorf("a reader has %d after %d had committed", n, least)
			}
			seen = append(seen, string(value))
			time.Sleep(20 * time.Millisecond)
		}
		stop()
		undone := func(values []string) (n int) {
			for _, value := range values {
				if _, ok := committed.Load(value); !ok && value != "" {
					n++
				}
			}
			return n
		}
		if undone(seen) > 0 || c.Transactions().Rollbacks == 0 {
			t.Errorf("with %d rollbacks, readers saw %d values that never committed", c.Transactions().Rollbacks, undone(seen))
		}
	})
}
