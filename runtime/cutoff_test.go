package runtime

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A logBook keeps what is logged.
type logBook struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBook) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBook) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

// keepCalling runs one transaction after another until ctx ends, and counts those that commit.
func keepCalling(ctx context.Context, c *Cluster, key string, commits *atomic.Int64) {
	for ctx.Err() == nil {
		if c.Do(ctx, func(tx *Tx) error { tx.Add(key, 1); return nil }) == nil {
			commits.Add(1)
		}
		time.Sleep(50 * time.Millisecond)
	}
}

// timeSpentInCalls makes a transaction now and then for so many seconds, and returns how long they took together.
func timeSpentInCalls(t *testing.T, c *Cluster, seconds float64) (total time.Duration) {
	for clock := newScript(); clock.between(0, seconds); time.Sleep(50 * time.Millisecond) {
		began := time.Now()
		mustDo(t, c.Do(t.Context(), increment))
		total += time.Since(began)
	}
	return total
}

func TestPartlyCutOffProcessCostsTheOthersLittle(t *testing.T) {
	long(t)
	node2 := transport.Node(2)
	for name, test := range map[string]struct {
		// lost is asked of the process's messages. The peer is the other end.
		lost   func(peer transport.Addr, outward bool, m transport.Message) bool
		goesOn bool
		named  string
	}{
		"from a node":          {func(peer transport.Addr, _ bool, _ transport.Message) bool { return peer == node2 }, true, "cannot reach node 2"},
		"from a node, inwards": {func(peer transport.Addr, outward bool, _ transport.Message) bool { return peer == node2 && !outward }, true, "cannot reach node 2"},
		"from every node":      {func(peer transport.Addr, _ bool, _ transport.Message) bool { return peer != transport.Coordinator }, true, "cannot reach node"},
		"from a node, even by a detour": {func(peer transport.Addr, _ bool, m transport.Message) bool {
			return peer == node2 || m.Kind() == wire.KindDetour
		}, false, "has writes that have not reached every node, and was expelled"},
		"from the coordinator, inwards": {func(peer transport.Addr, outward bool, _ transport.Message) bool {
			return peer == transport.Coordinator && !outward
		}, false, "does not hear the coordinator"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var log logBook
				c := start(t, Config{Telemetry: Telemetry{Logger: slog.New(slog.NewTextHandler(&log, nil))}})
				other := newNeighbour(c)
				defer other.Close()
				ctx, stop := context.WithCancel(t.Context())
				var calling sync.WaitGroup
				var commits atomic.Int64
				calling.Go(func() { keepCalling(ctx, other.Cluster, "theirs", &commits) })
				time.Sleep(time.Second)
				drop(c, func(from, to transport.Addr, m transport.Message) bool {
					_, sends := other.addrs.Load(from)
					_, hears := other.addrs.Load(to)
					return sends && test.lost(to, true, m) || hears && test.lost(from, false, m)
				})
				before := commits.Load()

				waited := timeSpentInCalls(t, c, 5)
				if waited > 3*time.Second {
					t.Errorf("the others waited for %v of virtual time", waited)
				}
				if goesOn := commits.Load() > before+5; goesOn != test.goesOn {
					t.Errorf("the process itself made %d commits", commits.Load()-before)
				}
				if health := checkup(t, c).Health; !strings.Contains(fmt.Sprint(health.Warnings), test.named) || !strings.Contains(log.String(), test.named) {
					t.Errorf("its health is %+v, and its log:\n%s", health, &log)
				}

				netOf(c).SetFault(nil)
				before = commits.Load()
				time.Sleep(10 * time.Second)
				stop()
				calling.Wait()
				if commits.Load() == before {
					t.Error("the process did not come back")
				}
			})
		})
	}
}

// Each registration of a process that never hears its welcome would stop everyone until it was expelled.
func TestProcessThatHearsNoWelcomeIsRegisteredOnlyOnce(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		mustDo(t, c.Do(t.Context(), increment))
		other := newNeighbour(c)
		defer other.Close()
		var origins sync.Map
		drop(c, func(from, to transport.Addr, m transport.Message) bool {
			_, hears := other.addrs.Load(to)
			if w, ok := m.(*protocol.Welcome); ok && hears && w.Origin != 0 {
				origins.Store(w.Origin, true)
			}
			return hears && from == transport.Coordinator
		})
		soon, cancel := context.WithTimeout(t.Context(), 8*time.Second)
		defer cancel()
		if other.Do(soon, increment) == nil {
			t.Fatal("a deaf process committed")
		}
		registrations := 0
		for range origins.Range {
			registrations++
		}
		if registrations != 1 {
			t.Errorf("it was registered %d times", registrations)
		}
	})
}

func TestCheckupSaysWhomCommitsWaitFor(t *testing.T) {
	for name, test := range map[string]struct {
		stall func(t *testing.T, c *Cluster)
		want  string
	}{
		"a process that is alone": {func(_ *testing.T, c *Cluster) {
			drop(c, func(_, _ transport.Addr, m transport.Message) bool { return len(tentativeIn(m)) > 0 })
		}, "(transactions) has writes that have not reached every node"},
		"two nodes": {func(t *testing.T, c *Cluster) {
			mustDo(t, errors.Join(labOf(c).KillNode(1), labOf(c).KillNode(2)))
		}, "node 2 is silent"},
		"the nodes of a starting coordinator": {func(t *testing.T, c *Cluster) {
			restartCoordinator(t, c, func() error { return errors.Join(labOf(c).KillNode(1), labOf(c).KillNode(2)) })
		}, "node 1 has not told the starting coordinator"},
		"a job's strategy": {func(t *testing.T, c *Cluster) {
			job := marking(100, time.Second)
			job.Rollback = Restart
			ended := launch(t.Context(), c, job)
			t.Cleanup(func() { <-ended })
			time.Sleep(time.Second)
		}, `(job "marking") holds every commit back`},
	} {
		t.Run(name, func(t *testing.T) {
			onLocal(t, func(t *testing.T, c *Cluster) {
				mustDo(t, c.Do(t.Context(), increment))
				if health := checkup(t, c).Health; len(health.Holdups)+len(health.Warnings) > 0 {
					t.Fatalf("with nothing wrong: %+v", health)
				}
				test.stall(t, c)
				soon, cancel := context.WithTimeout(t.Context(), 4*time.Second)
				defer cancel()
				if c.Do(soon, increment) == nil {
					t.Fatal("commits have not stalled")
				}
				if holdups := fmt.Sprint(checkup(t, c).Health.Holdups); !strings.Contains(holdups, test.want) {
					t.Errorf("the holdups are %s", holdups)
				}
				netOf(c).SetFault(nil)
			})
		})
	}
}

// One of a job's two processes is partly cut off for good. The other must finish the job.
func TestJobGoesOnBesideItsPartlyCutOffProcess(t *testing.T) {
	for name, test := range map[string]struct {
		lost   func(peer transport.Addr, outward bool) bool
		replan bool
	}{
		"it does not hear the coordinator": {func(peer transport.Addr, outward bool) bool { return peer == transport.Coordinator && !outward }, false},
		"it reaches no node":               {func(peer transport.Addr, _ bool) bool { return peer != transport.Coordinator }, true},
	} {
		t.Run(name, func(t *testing.T) {
			onLocal(t, func(t *testing.T, c *Cluster) {
				other := newNeighbour(c)
				defer other.Close()
				ctx, stop := context.WithCancel(t.Context())
				defer stop()
				job := marking(300, 100*time.Millisecond)
				job.Processes = 2
				var commits atomic.Int64
				theirs := launch(ctx, other.Cluster, job)
				job.OnEvent = func(e Event) {
					if e.Kind == Committed {
						commits.Add(1)
					}
				}
				ours := launch(ctx, c, job)
				time.Sleep(500 * time.Millisecond)
				if commits.Load() == 0 {
					t.Fatal("the job has not begun")
				}
				drop(c, func(from, to transport.Addr, _ transport.Message) bool {
					_, sends := other.addrs.Load(from)
					_, hears := other.addrs.Load(to)
					return sends && test.lost(to, true) || hears && test.lost(from, false)
				})
				if test.replan {
					restartCoordinator(t, c, func() error { return nil })
				}
				time.Sleep(10 * time.Second)
				before := commits.Load()
				select {
				case e := <-ours:
					mustDo(t, e.err)
					netOf(c).SetFault(nil)
				case <-time.After(40 * time.Second):
					t.Errorf("the healthy process made %d commits in 40 s, %d of 300 tasks are done, and the checkup says %+v",
						commits.Load()-before, countPresent(t, c, "mark/"), checkup(t, c).Health)
					netOf(c).SetFault(nil)
					mustDo(t, (<-ours).err)
				}
				stop()
				<-theirs
			})
		})
	}
}

// A clock was ahead for one transaction. Then a healthy job with a predicate starts, beside another process's transactions.
func TestMonitorsDoNotWaitForAClockThatWasAhead(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		fast := newNeighbour(c)
		netOf(c).SetClocks(func(a transport.Addr) time.Duration {
			if _, its := fast.addrs.Load(a); its {
				return 8 * time.Second
			}
			return 0
		})
		mustDo(t, fast.Do(t.Context(), increment))
		mustDo(t, fast.Close())
		mustDo(t, c.Do(t.Context(), increment))
		job := marking(30, 100*time.Millisecond)
		job.Predicates = notBoth
		ended := launch(t.Context(), c, job)
		time.Sleep(200 * time.Millisecond)
		began := time.Now()
		mustDo(t, c.Do(t.Context(), increment))
		took := time.Since(began)
		mustDo(t, (<-ended).err)
		if warnings := fmt.Sprint(checkup(t, c).Health.Warnings); strings.Contains(warnings, "expelled") || took > time.Second {
			t.Errorf("a transaction took %v, and the warnings are %s", took, warnings)
		}
	})
}

// What a process sends to one node is lost, but it still hears that node.
func TestOffsiteNodeThatIsStillHeardGetsDetours(t *testing.T) {
	const node = 1
	onLocal(t, func(t *testing.T, c *Cluster) {
		other := newNeighbour(c)
		defer other.Close()
		ctx, stop := context.WithCancel(t.Context())
		var calling sync.WaitGroup
		var commits, published atomic.Int64
		calling.Go(func() { keepCalling(ctx, other.Sites()[node], "theirs", &commits) })
		time.Sleep(time.Second)
		drop(c, func(from, to transport.Addr, m transport.Message) bool {
			if _, hears := other.addrs.Load(to); hears && m.Kind() == wire.KindPublished {
				published.Add(1)
			}
			_, sends := other.addrs.Load(from)
			return sends && to == transport.Node(node)
		})
		waited := timeSpentInCalls(t, c, 8)
		stop()
		calling.Wait()
		if waited > 3*time.Second || published.Load() == 0 {
			t.Errorf("the others waited for %v, and the node told the process of %d commits", waited, published.Load())
		}
	})
}
