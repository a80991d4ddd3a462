package kv_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// A historian is an archive whose errors fail the test.
type historian struct {
	*kv.Archive
	t *testing.T
}

// withArchive runs test with an archive, and a user who writes to every replica.
func withArchive(t *testing.T, cfg kv.Config, test func(*testing.T, *kv.Cluster, user, historian)) {
	t.Helper()
	withCluster(t, cfg, func(t *testing.T, c *kv.Cluster) {
		a := c.Archive()
		t.Cleanup(a.Close)
		test(t, c, connect(t, c, kv.ClientConfig{W: c.Replicas()}), historian{a, t})
	})
}

func (h historian) get(s *kv.Snapshot, err error) *kv.Snapshot {
	h.t.Helper()
	must(h.t, err)
	return s
}

func (h historian) latest() *kv.Snapshot             { return h.get(h.Latest(h.t.Context())) }
func (h historian) at(t hlc.Stamp) *kv.Snapshot      { return h.get(h.At(h.t.Context(), t)) }
func (h historian) named(name string) *kv.Snapshot   { return h.get(h.Named(h.t.Context(), name)) }
func (h historian) keep(name string, s *kv.Snapshot) { must(h.t, h.Keep(h.t.Context(), name, s)) }

func (h historian) span() kv.Span {
	h.t.Helper()
	span, err := h.Span(h.t.Context())
	must(h.t, err)
	return span
}

func (h historian) expect(s *kv.Snapshot, prefix string, want ...string) {
	h.t.Helper()
	var got []string
	for item, err := range s.Scan(h.t.Context(), prefix) {
		must(h.t, err)
		got = append(got, item.Key+"="+show(item.Value))
	}
	if !slices.Equal(got, want) {
		h.t.Fatalf("the snapshot has %d keys, %.200s; want %d, %.200s", len(got), fmt.Sprint(got), len(want), fmt.Sprint(want))
	}
}

func wantError(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

// write puts a value a second from now, and returns its stamp.
func (u user) write(key, value string) hlc.Stamp {
	u.t.Helper()
	time.Sleep(time.Second)
	u.put(key, value)
	return u.expect(key, value).Versions[0].Stamp
}

func TestEveryMomentOfTheSpanCanBeRead(t *testing.T) {
	for _, nodes := range []int{1, 3, 5} {
		withArchive(t, kv.Config{Nodes: nodes}, func(t *testing.T, _ *kv.Cluster, u user, h historian) {
			if span := h.span(); !span.From.IsZero() || !span.Through.IsZero() {
				t.Errorf("an empty store spans %v to %v", span.From, span.Through)
			}
			h.expect(h.latest(), "")
			first, second := u.write("a", "1"), u.write("b", "2")
			must(t, u.Delete(t.Context(), "a"))
			last := u.write("b", "3")
			if span := h.span(); span.From != first.Prev() || span.Through != last {
				t.Errorf("the store spans %v to %v, want %v to %v", span.From, span.Through, first.Prev(), last)
			}
			h.expect(h.at(first.Prev()), "")
			h.expect(h.at(second.Prev()), "", "a=1")
			h.expect(h.at(second), "", "a=1", "b=2")
			h.expect(h.at(second), "b", "b=2")
			h.expect(h.latest(), "", "b=3")
		})
	}
}

func TestATimeOutsideTheWindowIsRefusedWithTheSpan(t *testing.T) {
	withArchive(t, kv.Config{Window: 5 * time.Second}, func(t *testing.T, _ *kv.Cluster, u user, h historian) {
		first := u.write("k", "first")
		early := h.latest()
		h.keep("early", early)
		for range 20 {
			u.write("k", "later")
		}
		time.Sleep(time.Minute)

		span, now := h.span(), hlc.FromWall(time.Now())
		for fault, at := range map[string]hlc.Stamp{"before the history": span.From.Prev(), "in the future": {Time: now.Add(time.Second)}} {
			_, err := h.At(t.Context(), at)
			wantError(t, err, kv.ErrOutsideWindow)
			for _, part := range []string{fault, span.From.String(), span.Through.String()} {
				if !strings.Contains(err.Error(), part) {
					t.Errorf("%q does not say %q", err, part)
				}
			}
		}
		_, err := h.AsSeen(t.Context(), 0, first.Time)
		wantError(t, err, kv.ErrOutsideWindow)
		wantError(t, h.Keep(t.Context(), "late", early), kv.ErrOutsideWindow)

		h.expect(h.at(span.From), "", "k=later")
		h.expect(h.at(hlc.EndOf(now)), "", "k=later")
		h.expect(h.named("early"), "", "k=first")
	})
}

func TestKeepAndDrop(t *testing.T) {
	withArchive(t, kv.Config{Nodes: 5}, func(t *testing.T, _ *kv.Cluster, u user, h historian) {
		old := u.write("k", "old")
		u.write("k", "new")
		h.keep("a-new", h.latest())
		h.keep("b-old", h.at(old))
		if kept := h.span().Kept; len(kept) != 2 || kept[0].Name != "b-old" || kept[0].At != old {
			t.Errorf("the snapshots are %+v, want b-old and a-new", kept)
		}
		for _, name := range []string{"b-old", "", "../up", "latest"} {
			wantError(t, h.Keep(t.Context(), name, h.latest()), snapshot.ErrName)
		}
		h.expect(h.named("b-old"), "", "k=old")

		must(t, h.Drop(t.Context(), "b-old"))
		wantError(t, h.Drop(t.Context(), "b-old"), snapshot.ErrName)
		_, err := h.Named(t.Context(), "b-old")
		wantError(t, err, snapshot.ErrName)
		h.expect(h.named("a-new"), "", "k=new")
	})
}

func TestEachNodeSeesAWriteWhenItArrives(t *testing.T) {
	withArchive(t, kv.Config{Network: kv.Global()}, func(t *testing.T, _ *kv.Cluster, u user, h historian) {
		u.write("k", "old")
		sent := u.write("k", "new")
		history, err := h.History(t.Context(), "k")
		must(t, err)
		for node, roundTrip := range kv.Global().RoundTrip[0] {
			arrived := history[1].Arrived[node]
			if delay := arrived.Sub(sent.Time.Wall()); (delay - roundTrip/2).Abs() > 10*time.Microsecond {
				t.Errorf("the write took %v to node %d, want %v", delay, node, roundTrip/2)
			}
			h.expect(h.get(h.AsSeen(t.Context(), node, hlc.FromWall(arrived)-1)), "", "k=old")
			h.expect(h.get(h.AsSeen(t.Context(), node, hlc.FromWall(arrived))), "", "k=new")
		}
		_, err = h.AsSeen(t.Context(), 3, sent.Time)
		wantError(t, err, kv.ErrConfig)
		_, err = h.AsSeen(t.Context(), 0, sent.Time.Add(time.Hour))
		wantError(t, err, kv.ErrOutsideWindow)
	})
}

func TestHistory(t *testing.T) {
	withArchive(t, kv.Config{Nodes: 5}, func(t *testing.T, _ *kv.Cluster, u user, h historian) {
		u.write("k", "1")
		u.write("other", "2")
		must(t, u.Delete(t.Context(), "k"))
		u.write("k", "")
		history, err := h.History(t.Context(), "k")
		must(t, err)
		var got []string
		for _, r := range history {
			got = append(got, show(r.Value))
			if r.Fate != snapshot.Final || len(r.Arrived) != 3 || !strings.HasPrefix(r.Writer, "kv client ") {
				t.Errorf("got %+v, want a kv client's committed write on three nodes", r)
			}
		}
		if want := []string{"1", absent, ""}; !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
		_, err = h.History(t.Context(), "")
		wantError(t, err, kv.ErrInvalid)
	})
}

func TestDiff(t *testing.T) {
	withArchive(t, kv.Config{}, func(t *testing.T, _ *kv.Cluster, u user, h historian) {
		for _, key := range []string{"changed", "deleted", "rewritten", "untouched"} {
			u.put(key, "1")
		}
		before := h.latest()
		u.put("changed", "2")
		must(t, u.Delete(t.Context(), "deleted"))
		u.put("rewritten", "1")
		u.put("added", "")
		for prefix, want := range map[string]string{"": "added:(absent)> changed:1>2 deleted:1>(absent) ", "c": "changed:1>2 ", "r": ""} {
			var got string
			for c, err := range before.Diff(t.Context(), h.latest(), prefix) {
				must(t, err)
				got += fmt.Sprintf("%s:%s>%s ", c.Key, show(c.From.Value), show(c.To.Value))
			}
			if got != want {
				t.Errorf("under %q got %q, want %q", prefix, got, want)
			}
		}
	})
}

func TestVerifyFindsAReplicaThatDiffers(t *testing.T) {
	withArchive(t, kv.Config{}, func(t *testing.T, c *kv.Cluster, u user, h historian) {
		u.fill("k", 20)
		whole := h.latest()
		silence(c, 2)
		hasty := connect(t, c, kv.ClientConfig{})
		hasty.write("missed", "v")
		if hasty.Close() == nil {
			t.Fatal("the write reached every node")
		}
		silence(c)

		if v, err := whole.Verify(t.Context()); err != nil || v.Keys != 20 || v.Differing != 0 {
			t.Errorf("before the write: got %+v, %v", v, err)
		}
		if v, err := h.latest().Verify(t.Context()); err != nil || v.Keys != 21 || v.Differing != 1 || !slices.Equal(v.Examples, []string{"missed"}) {
			t.Errorf("after the write: got %+v, %v", v, err)
		}
	})
}

func TestASnapshotOfSeveralPagesStandsStill(t *testing.T) {
	withArchive(t, kv.Config{Nodes: 3, Replicas: 2}, func(t *testing.T, _ *kv.Cluster, u user, h historian) {
		want := u.fill("k", 7000) // over a page on each node
		s := h.latest()
		var got []string
		for item, err := range s.Scan(t.Context(), "k") {
			must(t, err)
			if got = append(got, item.Key+"="+show(item.Value)); len(got) == 1 {
				u.put("k06999", "changed")
				time.Sleep(time.Minute) // the nodes give up their views
			}
		}
		if !slices.Equal(got, want) {
			t.Errorf("got %d keys ending in %s, want %d", len(got), got[len(got)-1], len(want))
		}
		if v, err := s.Verify(t.Context()); err != nil || v.Keys != len(want) || v.Differing != 0 {
			t.Errorf("got %+v, %v", v, err)
		}
	})
}

func TestReadingThePastNeedsOnlyAMajority(t *testing.T) {
	withArchive(t, kv.Config{Nodes: 5}, func(t *testing.T, c *kv.Cluster, u user, h historian) {
		want := u.fill("k", 50)
		h.keep("x", h.latest())
		silence(c, 1)
		s := h.latest()
		h.expect(s, "", want...)
		h.expect(h.named("x"), "", want...)
		history, err := h.History(t.Context(), "k00000")
		if must(t, err); len(history) != 1 || !history[0].Arrived[1].IsZero() {
			t.Errorf("the history is %+v, want one write as the other nodes had it", history)
		}

		_, verifyErr := s.Verify(t.Context())
		_, seenErr := h.AsSeen(t.Context(), 1, s.At().Time)
		for _, err := range []error{verifyErr, seenErr, h.Keep(t.Context(), "y", s), h.Drop(t.Context(), "x")} {
			wantError(t, err, kv.ErrUnavailable)
		}
		silence(c, 1, 2)
		_, err = h.Span(t.Context())
		wantError(t, err, kv.ErrUnavailable)

		silence(c)
		if kept := h.span().Kept; len(kept) != 1 || kept[0].Name != "x" {
			t.Errorf("the snapshots are %+v, want only x", kept)
		}
	})
}

func TestASnapshotDoesNotPassToAnotherOfTheSameName(t *testing.T) {
	withArchive(t, kv.Config{}, func(t *testing.T, _ *kv.Cluster, u user, h historian) {
		u.write("k", "first")
		h.keep("x", h.latest())
		first := h.named("x")
		u.write("k", "second")
		must(t, h.Drop(t.Context(), "x"))
		h.keep("x", h.latest())
		h.expect(first, "", "k=first")
	})
}

func TestALateCopyOfARequestDoesNotDropWhatWasKept(t *testing.T) {
	withArchive(t, kv.Config{}, func(t *testing.T, c *kv.Cluster, u user, h historian) {
		u.write("k", "v")
		mustFault(t, c, func(_, _ transport.Addr, m transport.Message) []time.Duration {
			if admin, ok := m.(*wire.Admin); ok && admin.Drop != "" {
				return []time.Duration{0, time.Second}
			}
			return []time.Duration{0}
		})
		h.keep("x", h.latest())
		takes(t, 0, func() { // so the copies of the drop are still on their way
			must(t, h.Drop(t.Context(), "x"))
			h.keep("x", h.latest())
		})
		time.Sleep(time.Minute)
		h.expect(h.named("x"), "", "k=v")
	})
}

func (h historian) expectKept(want ...string) {
	h.t.Helper()
	var got []string
	for _, k := range h.span().Kept {
		got = append(got, k.Name)
	}
	if !slices.Equal(got, want) {
		h.t.Fatalf("the snapshots are %q, want %q", got, want)
	}
}

func TestLateCopiesOfKeepAndDropChangeNothing(t *testing.T) {
	withArchive(t, kv.Config{}, func(t *testing.T, c *kv.Cluster, u user, h historian) {
		u.write("k", "v")
		mustFault(t, c, func(_, _ transport.Addr, m transport.Message) []time.Duration {
			if admin, ok := m.(*wire.Admin); ok && admin.Keep != nil {
				return []time.Duration{0, 2 * time.Second}
			}
			return []time.Duration{0, time.Second}
		})
		began := time.Now()
		for _, name := range []string{"dropped", "renewed"} {
			h.keep(name, h.latest())
			must(t, h.Drop(t.Context(), name))
		}
		silence(c)
		other := c.Archive()
		defer other.Close()
		must(t, other.Keep(t.Context(), "renewed", h.latest()))
		if time.Since(began) >= time.Second {
			t.Error("not staged: the late copies came before the name was used again")
		}
		time.Sleep(time.Minute)
		h.expectKept("renewed")
		h.expect(h.named("renewed"), "", "k=v")
		wantError(t, h.Drop(t.Context(), "dropped"), snapshot.ErrName)
	})
}

func TestAViewAsSeenIsNotKept(t *testing.T) {
	withArchive(t, kv.Config{}, func(t *testing.T, _ *kv.Cluster, u user, h historian) {
		seen := h.get(h.AsSeen(t.Context(), 0, u.write("k", "v").Time))
		wantError(t, h.Keep(t.Context(), "x", seen), kv.ErrInvalid)
	})
}

func TestAKeepThatFailsTakesItsCopiesAway(t *testing.T) {
	for name, tc := range map[string]struct {
		lost      func(*wire.Admin) bool // on the way to node 2
		timeout   time.Duration
		want      error
		mayRemain bool
	}{
		"a node misses it":    {func(a *wire.Admin) bool { return a.Keep != nil }, time.Hour, kv.ErrUnavailable, false},
		"its context ends":    {func(a *wire.Admin) bool { return a.Keep != nil }, time.Second, context.DeadlineExceeded, false},
		"a node falls silent": {func(a *wire.Admin) bool { return a.From != 0 || a.Drop != "" }, time.Hour, kv.ErrUnavailable, true},
	} {
		t.Run(name, func(t *testing.T) {
			withArchive(t, kv.Config{}, func(t *testing.T, c *kv.Cluster, u user, h historian) {
				u.write("k", "v")
				mustFault(t, c, func(_, to transport.Addr, m transport.Message) []time.Duration {
					if admin, ok := m.(*wire.Admin); ok && to == transport.Node(2) && tc.lost(admin) {
						return nil
					}
					return []time.Duration{0}
				})
				ctx, cancel := context.WithTimeout(t.Context(), tc.timeout)
				defer cancel()
				err := h.Keep(ctx, "x", h.latest())
				if wantError(t, err, tc.want); strings.Contains(err.Error(), "may remain") != tc.mayRemain {
					t.Errorf("the error is %q", err)
				}
				silence(c)
				h.expectKept()
				if err := h.Drop(t.Context(), "x"); (err == nil) != tc.mayRemain {
					t.Errorf("Drop: got %v", err)
				}
				h.keep("x", h.latest())
			})
		})
	}
}
