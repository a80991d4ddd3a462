package runtime

import (
	"context"
	"errors"
	"fmt"
	goruntime "runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
	"weak"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
)

func wantCount(t *testing.T, c *Cluster, want int) {
	t.Helper()
	if n, err := Call(t.Context(), c, getInt); n != want || err != nil {
		t.Errorf("n = %d, %v; want %d", n, err, want)
	}
}

// warm has a client registered at each site, and returns the sites.
func warm(t *testing.T, c *Cluster) []*Cluster {
	for _, site := range c.Sites() {
		wantCount(t, site, 0)
	}
	return c.Sites()
}

func TestDoTakesLittleMoreThanTheLongestRoundTrip(t *testing.T) {
	long(t)
	onGlobal(t, func(t *testing.T, c *Cluster) {
		for region, site := range warm(t, c) {
			var worst time.Duration
			wantCount(t, site, 20*region) // in case it has been idle for so long that it must join again
			for i := range 20 {
				time.Sleep(time.Duration(i*i) * 7 * time.Millisecond) // from back to back, to long idle
				began := time.Now()
				mustDo(t, site.Do(t.Context(), increment))
				worst = max(worst, time.Since(began))
			}
			if t.Logf("region %d: %v", region, worst); worst > 204*time.Millisecond { // of virtual time
				t.Fail()
			}
		}
	})
}

func TestDoSeesWhatCommittedElsewhere(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		sites := c.Sites()
		for i := range 9 {
			mustDo(t, sites[i%3].Do(t.Context(), increment))
			wantCount(t, sites[(i+i/3)%3], i+1)
		}
	})
}

func TestThousandsOfCallersOnOneKeyBesideAJob(t *testing.T) {
	long(t)
	onGlobal(t, func(t *testing.T, c *Cluster) {
		const calls = 2000
		var callers sync.WaitGroup
		var effects atomic.Int64
		for i := range calls {
			callers.Go(func() {
				if err := c.Sites()[i%3].Do(t.Context(), func(tx *Tx) error {
					tx.AfterCommit(func() { effects.Add(1) })
					return increment(tx)
				}); err != nil {
					t.Error(err)
				}
			})
		}
		mustRun(t, c, counter(20))
		callers.Wait()
		s := c.Transactions()
		if wantCount(t, c, calls+20); effects.Load() != calls || s.Attempts > 10*calls {
			t.Errorf("%d effects, and %+v", effects.Load(), s)
		}
		t.Logf("%+v", s)
	})
}

func TestErrorOfDoCountsOnlyIfItsReadsWereFresh(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		sites, errEmpty, saw := warm(t, c), errors.New("empty"), []int{}
		take := func(tx *Tx) error {
			n, err := getInt(tx)
			if saw = append(saw, n); err == nil && n == 0 {
				putInt(tx, "n", 99)
				return errEmpty
			}
			putInt(tx, "n", n-1)
			return err
		}
		sites[0].NewSession().Go(t.Context(), increment)
		time.Sleep(10 * time.Millisecond)
		if err := sites[2].Do(t.Context(), take); err != nil || saw[0] != 0 {
			t.Errorf("got %v after reading %v", err, saw)
		}
		if err := sites[2].Do(t.Context(), take); err != errEmpty { //nolint:errorlint // it comes back as it is
			t.Errorf("got %v", err)
		}
		err := c.Do(t.Context(), func(tx *Tx) error { putInt(tx, "n", 99); panic("oops") })
		if e, ok := errors.AsType[*TaskError](err); !ok || e.Stack == nil || !strings.Contains(e.Error(), "oops") {
			t.Errorf("got %v", err)
		}
		wantCount(t, c, 0)
	})
}

func TestEffectMayCallDo(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		inner := errors.New("not called")
		mustDo(t, c.Do(t.Context(), func(tx *Tx) error {
			tx.AfterCommit(func() { inner = c.Do(t.Context(), increment) })
			return increment(tx)
		}))
		mustDo(t, inner)
		wantCount(t, c, 2)
	})
}

func TestDoSaysWhetherItMayStillCommit(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		warm(t, c)
		var effects atomic.Int64
		within := func(limit, think time.Duration) error {
			ctx, cancel := context.WithTimeout(t.Context(), limit)
			defer cancel()
			return c.Do(ctx, func(tx *Tx) error {
				time.Sleep(think)
				tx.AfterCommit(func() { effects.Add(1) })
				return increment(tx)
			})
		}
		if err := within(20*time.Millisecond, 30*time.Millisecond); !errors.Is(err, context.DeadlineExceeded) || errors.Is(err, ErrInDoubt) {
			t.Errorf("before it was sent: %v", err)
		}
		if err := within(20*time.Millisecond, 0); !errors.Is(err, context.DeadlineExceeded) || !errors.Is(err, ErrInDoubt) {
			t.Errorf("after it was sent: %v", err)
		}
		wantCount(t, c, 1)

		drop(c, func(from, _ transport.Addr, _ transport.Message) bool { return from == transport.Coordinator })
		if err := within(time.Hour, 0); !errors.Is(err, kv.ErrUnavailable) || !errors.Is(err, ErrInDoubt) {
			t.Errorf("cut off: %v", err)
		}
		netOf(c).SetFault(nil)
		n, err := Call(t.Context(), c, getInt)
		if synctest.Wait(); err != nil || int64(n) != effects.Load() {
			t.Errorf("%d increments and %d effects, %v", n, effects.Load(), err)
		}
	})
}

func TestCloseSeesThroughWhatWasSent(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		warm(t, c)
		before := c.Transactions()
		s := c.NewSession()
		sent := s.Go(t.Context(), increment)
		unsent := s.Go(t.Context(), func(tx *Tx) error { <-tx.Context().Done(); return nil })
		time.Sleep(20 * time.Millisecond)
		if now := c.Transactions(); now.Attempts != before.Attempts+1 || now.Tasks != before.Tasks {
			t.Errorf("not staged: the first transaction was to be sent and undecided, but %+v became %+v", before, now)
		}
		mustDo(t, errors.Join(c.Close(), sent.Wait(t.Context())))
		for _, err := range []error{unsent.Wait(t.Context()), c.Do(t.Context(), increment)} {
			if !errors.Is(err, ErrClosed) || errors.Is(err, ErrInDoubt) {
				t.Errorf("got %v", err)
			}
		}
	})
}

func TestTransactionsOutlastARestAndARestore(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		mustDo(t, c.Do(t.Context(), increment))
		time.Sleep(35 * time.Second)
		var sent atomic.Int64
		drop(c, func(from, to transport.Addr, m transport.Message) bool {
			if m.Kind() == wire.KindReport || m.Kind() == wire.KindJoin {
				sent.Add(1)
			}
			return false
		})
		if time.Sleep(5 * time.Second); sent.Load() > 0 {
			t.Errorf("an idle process sent %d reports", sent.Load())
		}
		archive := c.Store().Archive()
		defer archive.Close()
		one := must(archive.Latest(t.Context()))
		mustDo(t, c.Do(t.Context(), increment))
		must(c.Restore(t.Context(), one))
		wantCount(t, c, 1)
	})
}

var neverNegative = []monitor.Predicate{monitor.Never("negative", monitor.Compare("stock/{item}", monitor.OpLess, 0))}

func sell(tx *Tx) error {
	stock := Table[int]{"stock/"}
	n, _, err := stock.Get(tx, "tea")
	stock.Put(tx, "tea", n-1)
	return err
}

func TestPredicateRefusesOnlyTheTransactionsThatWouldBreakIt(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		mustDo(t, errors.Join(c.Configure(TxOptions{Predicates: neverNegative}), Table[int]{"stock/"}.Load(t.Context(), c, map[string]int{"tea": 5})))
		var orders []*Pending
		for _, site := range c.Sites() {
			s := site.NewSession()
			orders = append(orders, s.Go(t.Context(), sell), s.Go(t.Context(), sell), s.Go(t.Context(), sell), s.Go(t.Context(), increment))
		}
		refused := 0
		for _, p := range orders {
			err := p.Wait(t.Context())
			if e, ok := errors.AsType[*PredicateError](err); ok && e.Refused && e.Violation.Predicate == "negative" && e.Violation.Witness.Cut[0].Key == "stock/tea" {
				refused++
			} else {
				mustDo(t, err)
			}
		}
		if wantCount(t, c, 3); refused != 4 {
			t.Errorf("%d were refused", refused)
		}
		wantValue(t, c, "stock/tea", "0")
	})
}

func TestJobMayHaveItsTasksRefused(t *testing.T) {
	for _, mode := range []Mode{Optimistic, Locked, Sequential} {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			mustDo(t, Table[int]{"stock/"}.Load(t.Context(), c, map[string]int{"tea": 5}))
			var refused atomic.Int64
			mustRun(t, c, Job{
				Tasks: 9, Run: func(tx *Tx, _ int) error { return sell(tx) }, Predicates: neverNegative,
				OnRefusal: func(*PredicateError) { refused.Add(1) }, Options: Options{Mode: mode},
			})
			if wantValue(t, c, "stock/tea", "0"); refused.Load() != 4 {
				t.Errorf("%s: %d were refused", mode, refused.Load())
			}
		})
	}
}

func TestRollbackOfATransactionLinksToItsCallersTrace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		recorder := tracetest.NewSpanRecorder()
		provider := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(recorder))
		c := start(t, Config{Store: kv.Config{Network: kv.Global()}, Telemetry: Telemetry{TracerProvider: provider}})
		sites := warm(t, c)
		sites[0].NewSession().Go(t.Context(), increment)
		time.Sleep(10 * time.Millisecond)
		ctx, request := provider.Tracer("test").Start(t.Context(), "request")
		mustDo(t, sites[1].Do(ctx, increment))
		request.End()

		if r := rollbacksOf(t, c); len(r) != 1 || r[0].Job != "transactions" || r[0].Violations[0].Witness.Stale.Key != "n" {
			t.Fatalf("rollbacks: %+v", r)
		}
		names, edges := map[trace.SpanID]string{}, []string{}
		for _, s := range recorder.Ended() {
			if s.SpanContext().TraceID() == request.SpanContext().TraceID() {
				names[s.SpanContext().SpanID()] = s.Name()
			}
		}
		for _, s := range recorder.Ended() {
			if parent := names[s.Parent().SpanID()]; parent != "" {
				edges = append(edges, parent+" > "+s.Name())
			}
			for _, link := range s.Links() {
				edges = append(edges, s.Name()+" ~ "+names[link.SpanContext.SpanID()])
			}
		}
		slices.Sort(edges)
		want := "[mulligan.rollback ~ mulligan.attempt mulligan.transaction > mulligan.attempt request > mulligan.transaction]"
		if got := fmt.Sprint(slices.Compact(edges)); got != want {
			t.Errorf("got %s", got)
		}
	})
}

// A kv client whose clock is 5 s ahead writes a key on every replica. A second later the key is set without being read.
func TestBlindWriteFollowsAPlainOneFromAFastClock(t *testing.T) {
	job := one(func(tx *Tx) error {
		putInt(tx, "n", 2)
		return nil
	})
	job.Clients = 1
	for _, how := range []string{"job", "do"} {
		t.Run(how, func(t *testing.T) {
			onGlobal(t, func(t *testing.T, c *Cluster) {
				mustDo(t, c.Sites()[0].Do(t.Context(), increment)) // the service has started
				skewRegion1(c, 5*time.Second)
				mustDo(t, plainClient(t, c, kv.ClientConfig{Region: 1, W: 3}).Put(t.Context(), "n", []byte("1000")))
				time.Sleep(time.Second)
				wantStampAhead(t, c, 0, "n")
				if how == "do" {
					mustDo(t, c.Sites()[0].Do(t.Context(), func(tx *Tx) error { return job.Run(tx, 0) }))
				} else {
					mustRun(t, c, job)
				}
				if n, err := Call(t.Context(), c.Sites()[0], getInt); n != 2 || err != nil {
					t.Errorf("after n = 2 had committed, Do read %d, %v", n, err)
				}
			})
		})
	}
}

// While the coordinator is down, each Do gives up in turn. Nothing of those that have returned should be kept.
func TestAbandonedCallsAreNotKept(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		mustDo(t, labOf(c).KillCoordinator())
		var bodies []weak.Pointer[[1024]byte]
		for range 5000 {
			body := new([1024]byte)
			bodies = append(bodies, weak.Make(body))
			ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
			err := c.Do(ctx, func(tx *Tx) error {
				tx.Put("k", body[:])
				return nil
			})
			if cancel(); err == nil || errors.Is(err, ErrInDoubt) {
				t.Fatalf("got %v, want a plain failure", err)
			}
		}
		goruntime.GC()
		kept := 0
		for _, body := range bodies {
			if body.Value() != nil {
				kept++
			}
		}
		if kept > MaxPending {
			t.Errorf("%d of %d calls that have returned are still held", kept, len(bodies))
		}
		mustDo(t, labOf(c).StartCoordinator())
	})
}

// The cause with which it is given up wraps the error of a read that is to be tried again.
func TestTransactionThatIsGivenUpStopsReading(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		returned := make(chan struct{})
		err := c.Do(t.Context(), func(tx *Tx) error {
			defer close(returned)
			drop(c, func(transport.Addr, transport.Addr, transport.Message) bool { return true })
			_, err := tx.Get("k")
			return err
		})
		if <-returned; !errors.Is(err, kv.ErrUnavailable) {
			t.Error(err)
		}
	})
}
