package runtime

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
)

// countIn returns what a snapshot has of the counter "n".
func countIn(t *testing.T, s *kv.Snapshot) (value string) {
	t.Helper()
	for item, err := range s.Scan(t.Context(), "n") {
		mustDo(t, err)
		value = string(item.Value)
	}
	return value
}

// Node 2 hears of the commit late or never. Node 1, on whose word the caller was told, may then fall silent.
func TestLatestSnapshotHasEveryAcknowledgedCommit(t *testing.T) {
	for name, test := range map[string]struct {
		lag         []time.Duration
		offsiteDies bool
	}{
		"a node lags":                   {[]time.Duration{300 * time.Millisecond}, false},
		"a node does not hear":          {nil, false},
		"the only offsite node is gone": {[]time.Duration{1500 * time.Millisecond}, true},
	} {
		t.Run(name, func(t *testing.T) {
			onGlobal(t, func(t *testing.T, c *Cluster) {
				site, archive := warm(t, c)[0], c.Store().Archive()
				defer archive.Close()
				netOf(c).SetFault(func(from, to transport.Addr, _ transport.Message) []time.Duration {
					if from == transport.Coordinator && to == transport.Node(2) {
						return test.lag
					}
					return []time.Duration{0}
				})
				mustDo(t, site.Do(t.Context(), increment))
				if test.offsiteDies {
					mustDo(t, labOf(c).KillNode(1))
				}
				if n := countIn(t, must(archive.Latest(t.Context()))); n != "1" {
					t.Errorf("the snapshot has n = %q", n)
				}
				netOf(c).SetFault(nil)
			})
		})
	}
}

// Only node 1 and the coordinator know of the commit, and both are down.
func TestLatestSnapshotIsRefusedIfNobodyKnowsWhatCommitted(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		mustRun(t, c, one(increment))
		archive := c.Store().Archive()
		defer archive.Close()
		drop(c, func(from, to transport.Addr, _ transport.Message) bool {
			return from == transport.Coordinator && to.Role == transport.RoleNode && to != transport.Node(1)
		})
		mustDo(t, c.Do(t.Context(), increment))
		mustDo(t, errors.Join(labOf(c).KillNode(1), labOf(c).KillCoordinator()))
		if _, err := archive.Latest(t.Context()); !errors.Is(err, kv.ErrUnavailable) {
			t.Errorf("the latest snapshot gave %v", err)
		}
		if n := countIn(t, must(archive.At(t.Context(), must(archive.Span(t.Context())).Horizon))); n != "1" {
			t.Errorf("at the horizon that is known, n = %q", n)
		}
		netOf(c).SetFault(nil)
		mustDo(t, errors.Join(labOf(c).StartNode(1), labOf(c).StartCoordinator()))
	})
}

// Transactions commit in every region, one with a slow clock, and plain writes come between them.
func TestEachReplayCarriesOnFromTheLast(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		skewRegion1(c, -300*time.Millisecond)
		ctx, stop := context.WithTimeout(t.Context(), 5*time.Second)
		defer stop()
		var writing sync.WaitGroup
		var commits atomic.Int64
		for _, site := range c.Sites() {
			writing.Go(func() {
				for ctx.Err() == nil {
					mustDo(t, site.Do(t.Context(), func(tx *Tx) error { tx.Add("n", 1); return nil }))
					commits.Add(1)
				}
			})
		}
		plain, archive := plainClient(t, c, kv.ClientConfig{}), c.Store().Archive()
		defer archive.Close()
		var cursor hlc.Stamp
		seen, plainWrites := map[string]int{}, 0
		replay := func() {
			mustDo(t, plain.Put(t.Context(), "plain", []byte("1")))
			plainWrites++
			r := must(archive.Replay(t.Context(), cursor, hlc.Stamp{}))
			for commit, err := range r.Commits(t.Context(), kv.Selection{Prefixes: []string{""}}) {
				mustDo(t, err)
				seen[commit.Writes[0].Key]++
			}
			cursor = r.End()
		}
		for ctx.Err() == nil {
			replay()
		}
		writing.Wait()
		replay()
		if int64(seen["n"]) != commits.Load() || seen["plain"] != plainWrites || plainWrites < 4 {
			t.Errorf("of %d commits and %d plain writes, the replays had %v", commits.Load(), plainWrites, seen)
		}
	})
}

// A payment is left in doubt with a stamp from a clock that is ahead, so its repeat comes before it in the serial order. If
// its first attempt is doomed, the second finds that one's write of the request's key, not yet undone.
func TestTransactionInDoubtCannotFollowItsRepeat(t *testing.T) {
	for name, test := range map[string]struct {
		doomed  bool
		stamped int
	}{
		"in its first attempt":  {false, 1},
		"in its second attempt": {true, 2},
	} {
		t.Run(name, func(t *testing.T) {
			onGlobal(t, func(t *testing.T, c *Cluster) {
				sites := warm(t, c)
				soon, cancel := context.WithCancel(t.Context())
				defer cancel()
				var attempts atomic.Int64
				var stamps []hlc.Stamp
				mustDo(t, c.Configure(TxOptions{OnEvent: func(e Event) {
					if e.Kind == Stamped && attempts.Load() >= int64(test.stamped) {
						stamps = append(stamps, e.Stamp)
						cancel()
					}
				}}))
				charge := func(tx *Tx) error {
					tx.Add("charged", 5)
					return raise("order/1")(tx)
				}
				err := sites[1].Do(soon, func(tx *Tx) error {
					if _, err := tx.Get("price"); err != nil {
						return err
					}
					if attempts.Add(1) == 1 && test.doomed {
						mustDo(t, sites[0].Do(t.Context(), raise("price")))
						clock := newScript()
						drop(c, func(from, to transport.Addr, _ transport.Message) bool {
							return from == transport.Coordinator && to == transport.Node(1) && clock.between(0, 0.8)
						})
					} else {
						skewRegion1(c, 2*time.Second)
					}
					return charge(tx)
				})
				if !errors.Is(err, ErrInDoubt) || attempts.Load() < int64(test.stamped) {
					t.Fatalf("the first gave %v after %d attempts", err, attempts.Load())
				}
				mustDo(t, sites[0].Do(t.Context(), func(tx *Tx) error {
					if known, err := tx.Get("order/1"); known != nil || err != nil {
						return err
					}
					return charge(tx)
				}))
				time.Sleep(5 * time.Second)
				if !stamps[1].Before(stamps[0]) {
					t.Fatalf("the repeat was not stamped first: %v", stamps)
				}
				wantValue(t, c, "charged", "5")
			})
		})
	}
}

// Nodes 1 and 2 are mending, and miss the coordinator's last words. Then its host is lost.
func TestSnapshotShowsNoCommitThatIsNotPublished(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		mustRun(t, c, counter(1))
		stopCopies(c)
		tearLog(t, c, 1)
		tearLog(t, c, 2)
		time.Sleep(2 * time.Second)
		site, archive := c.Sites()[0], c.Store().Archive()
		defer archive.Close()
		wantCount(t, site, 1)
		if unread := checkup(t, c).Roster.Unread; unread != 0b110 {
			t.Fatalf("the nodes that are catching up are %03b", unread)
		}
		drop(c, func(from, to transport.Addr, m transport.Message) bool {
			return from == transport.Coordinator && to.Role == transport.RoleNode && to.ID != 0 ||
				from.Role == transport.RoleClient && from.Region != 0 && refills(m)
		})
		soon, cancel := context.WithTimeout(t.Context(), 400*time.Millisecond)
		defer cancel()
		if err := site.Do(soon, increment); !errors.Is(err, ErrInDoubt) {
			t.Fatalf("the caller was told %v", err)
		}
		shown := "1" // a refusal is right too
		if s, err := archive.Latest(t.Context()); err == nil {
			shown = countIn(t, s)
		}
		replace := loseHost(t, c, 0)
		netOf(c).SetFault(nil)
		replace()
		time.Sleep(30 * time.Second)
		if after := countIn(t, must(archive.Latest(t.Context()))); after < shown {
			t.Errorf("one snapshot had n = %s, and a later one has %s", shown, after)
		}
	})
}

// A replay is taken while the coordinator is down. A transaction on a slow clock commits afterwards.
func TestReplayInAnOutageEndsAtTheHorizon(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		mustRun(t, c, one(raise("early")))
		plain, archive := plainClient(t, c, kv.ClientConfig{W: 3}), c.Store().Archive()
		defer archive.Close()
		var cursor hlc.Stamp
		seen := map[string]int{}
		replay := func() {
			r := must(archive.Replay(t.Context(), cursor, hlc.Stamp{}))
			for commit, err := range r.Commits(t.Context(), kv.Selection{Prefixes: []string{""}}) {
				mustDo(t, err)
				seen[commit.Writes[0].Key]++
			}
			cursor = r.End()
		}
		skewRegion1(c, -5*time.Second)
		mustDo(t, labOf(c).KillCoordinator())
		time.Sleep(3 * time.Second)
		mustDo(t, plain.Put(t.Context(), "plain", []byte("1")))
		replay()
		mustDo(t, labOf(c).StartCoordinator())
		mustDo(t, c.Sites()[1].Do(t.Context(), increment))
		time.Sleep(10 * time.Second)
		replay()
		wantValue(t, c, "n", "1")
		if seen["early"] != 1 || seen["plain"] != 1 || seen["n"] != 1 {
			t.Errorf("the replays had %v", seen)
		}
	})
}

// The first call's write is still being undone when the second fetches the request's key.
func TestWriteOfACallGivenUpHidesNoCreation(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		sites := warm(t, c)
		first, giveUp := context.WithCancel(t.Context())
		second, doubt := context.WithCancel(t.Context())
		defer giveUp()
		defer doubt()
		var later atomic.Bool
		var stamps []hlc.Stamp
		mustDo(t, c.Configure(TxOptions{OnEvent: func(e Event) {
			if e.Kind == Stamped && later.Load() {
				stamps = append(stamps, e.Stamp)
				doubt()
			}
		}}))
		charge := func(tx *Tx) error {
			tx.Add("charged", 5)
			return raise("order/1")(tx)
		}
		var attempts atomic.Int64
		err := sites[1].Do(first, func(tx *Tx) error {
			if attempts.Add(1) > 1 {
				giveUp()
				time.Sleep(time.Millisecond)
				return first.Err()
			}
			if _, err := tx.Get("price"); err != nil {
				return err
			}
			mustDo(t, sites[0].Do(t.Context(), raise("price")))
			clock := newScript()
			drop(c, func(from, to transport.Addr, _ transport.Message) bool {
				return from == transport.Coordinator && to == transport.Node(1) && clock.between(0, 0.8)
			})
			return charge(tx)
		})
		if err == nil || errors.Is(err, ErrInDoubt) || attempts.Load() != 2 {
			t.Fatalf("the first call gave %v after %d attempts", err, attempts.Load())
		}
		later.Store(true)
		skewRegion1(c, 2*time.Second)
		if err := sites[1].Do(second, charge); !errors.Is(err, ErrInDoubt) {
			t.Fatalf("the second call gave %v", err)
		}
		mustDo(t, sites[0].Do(t.Context(), func(tx *Tx) error {
			if known, err := tx.Get("order/1"); known != nil || err != nil {
				return err
			}
			return charge(tx)
		}))
		time.Sleep(5 * time.Second)
		if !stamps[1].Before(stamps[0]) {
			t.Fatalf("the repeat was not stamped first: %v", stamps)
		}
		wantValue(t, c, "charged", "5")
	})
}

// The first replay ends at a plain write whose clock was ahead.
func TestReplayOfAStoreOpenedAloneMissesNoLaterCommit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cfg := kv.Config{Dir: t.TempDir(), NoSync: true}
		var cursor hlc.Stamp
		seen := map[string]int{}
		replay := func(s *kv.Cluster) {
			archive := s.Archive()
			defer archive.Close()
			r := must(archive.Replay(t.Context(), cursor, hlc.Stamp{}))
			for commit, err := range r.Commits(t.Context(), kv.Selection{Prefixes: []string{""}}) {
				mustDo(t, err)
				seen[commit.Writes[0].Key]++
			}
			cursor = r.End()
		}
		alone := must(kv.Open(cfg))
		(*store.Cluster)(alone).Fabric().Net.(*transport.Memory).SetClocks(func(a transport.Addr) time.Duration {
			if a.Role == transport.RoleClient {
				return 5 * time.Second
			}
			return 0
		})
		plain := must(alone.Client(kv.ClientConfig{W: 3}))
		mustDo(t, errors.Join(plain.Put(t.Context(), "plain", []byte("1")), plain.Close()))
		replay(alone)
		mustDo(t, alone.Close())
		c := start(t, Config{Store: cfg})
		mustDo(t, c.Do(t.Context(), increment))
		time.Sleep(10 * time.Second)
		replay(c.Store())
		wantValue(t, c, "n", "1")
		if seen["plain"] != 1 || seen["n"] != 1 {
			t.Errorf("the replays had %v", seen)
		}
	})
}
