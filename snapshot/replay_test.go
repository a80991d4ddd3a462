package snapshot

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

var (
	firstSeed = flag.Uint64("seed", 0, "the first seed of TestSnapshotsMatchAFullReplay")
	seeds     = flag.Uint64("seeds", 8, "how many seeds it tries")
)

// A tour is a trial that also looks into the past, in every way that a store offers.
type tour struct {
	*trial
	past []scene // one for each step that reached the log
	kept []keptModel
	held []heldView
}

// A scene is the model as it was once the log had come to index, at the time given.
type scene struct {
	model
	index uint64
	at    hlc.Time
}

type keptModel struct {
	Kept
	want model
}

type heldView struct {
	*View
	want model
	scope
}

// A scope is what a snapshot needs of the window: a moment, as it was known at some time.
type scope struct {
	Moment
	known hlc.Time
}

func TestSnapshotsMatchAFullReplay(t *testing.T) {
	logs := []retrolog.Options{{Window: 3 * time.Second}, {Window: 40 * time.Second}, {MaxBytes: 1500}, {MaxBytes: 16 << 10}}
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			r := &tour{trial: &trial{T: t, rng: rand.New(rand.NewPCG(seed, 1)), dir: t.TempDir()}, past: []scene{{}}}
			r.opts = Options{
				Now:        func() time.Time { return r.now.Wall() },
				CacheBytes: pick(r.rng, []int{1, 1 << 20}),
				IngestKeys: pick(r.rng, []int{2, 1000}),
				Log:        logs[seed%4],
			}
			r.store = open(t, r.dir, r.opts)
			for range 200 {
				r.act(r.step)
				r.act(r.look)
			}
			r.act(r.lookAfterACrash)
			for _, k := range r.kept {
				r.openKept(k)
			}
		})
	}
}

func pick[T any](rng *rand.Rand, from []T) T { return from[rng.IntN(len(from))] }

// act lets time pass, does f, and then brings the past up to date.
func (r *tour) act(f func()) {
	r.now = r.now.Add(time.Second / 2)
	before := r.store
	f()
	if r.store != before {
		r.held = nil
	}
	if r.store.applied == r.store.last {
		r.synced = r.model
	}
	extent := r.store.Extent()
	r.past = slices.DeleteFunc(r.past, func(s scene) bool { return s.index > extent.Last })
	if r.past[len(r.past)-1].index < extent.Last {
		r.past = append(r.past, scene{r.model, extent.Last, extent.End.At})
	}
}

func (r *tour) look() {
	switch n := r.rng.IntN(100); {
	case n < 35:
		r.view()
	case n < 40:
		r.history(pick(r.rng, keys))
	case n < 42:
		r.keep()
	case n < 44:
		r.swap()
	case n < 45:
		r.lookAfterACrash()
	case n < 51:
		must(r.T, r.store.Trim())
	case n < 55 && len(r.kept) > 0:
		r.roll(pick(r.rng, r.kept))
	case n < 56 && len(r.kept) > 0:
		r.openKept(pick(r.rng, r.kept))
	case n < 80:
		r.getAt()
	case n < 90:
		r.pageWrites()
	}
}

func (r *tour) getAt() {
	at := hlc.Min(r.stamp(), r.model.mark.Horizon)
	m := Moment{At: at, Horizon: at}
	for _, key := range keys {
		got, err := getAt(r.store, key, at)
		if want, _ := r.replay(m).get(key); !r.refused(err, r.fresh(m)) && (show(got) != show(want) || !got.Same(want)) {
			r.Fatalf("at %v, %s was %s at %v, want %s", r.now, key, show(got), at, show(want))
		}
	}
	span := retrolog.Span{Start: pick(r.rng, keys), End: pick(r.rng, []string{"", pick(r.rng, keys)}), Reverse: r.rng.IntN(2) == 0}
	var got, want []string
	past := r.store.At(at)
	defer past.Close()
	err := past.Walk(span, func(key string, versions retrolog.Versions) bool {
		got = append(got, key+show(versions))
		return true
	})
	for _, key := range slices.SortedFunc(slices.Values(keys), span.Compare) {
		if versions, _ := r.replay(m).get(key); len(versions) > 0 && span.Has(key) {
			want = append(want, key+show(versions))
		}
	}
	if !r.refused(err, r.fresh(m)) && !slices.Equal(got, want) {
		r.Fatalf("at %v, %+v had %q at %v, want %q", r.now, span, got, at, want)
	}
}

// pageWrites reads the writes between two moments, a few at a time.
func (r *tour) pageWrites() {
	after, m := r.stamp(), r.committedMoment()
	var got, want []Write
	for last, more := (Write{}), true; more; {
		var page []Write
		var err error
		page, more, err = r.store.WritesAfter(last, 1+r.rng.IntN(400), after, m, func(string, hlc.Stamp) bool { return true })
		if r.refused(err, r.fresh(m), r.fresh(Moment{At: after, Horizon: hlc.Min(after, m.Horizon)})) {
			return
		}
		if got = append(got, page...); more {
			last = page[len(page)-1]
		}
	}
	for _, w := range r.replay(m).writes {
		for _, c := range w.Changes {
			if stampOf(w).After(after) {
				want = append(want, Write{Stamp: stampOf(w), Key: c.Key, Value: c.Version.Value})
			}
		}
	}
	slices.SortFunc(want, Write.Compare)
	if fmt.Sprint(got) != fmt.Sprint(want) {
		r.Fatalf("at %v the writes after %v in %+v are\n%v, want\n%v", r.now, after, m, got, want)
	}
}

// stamp picks one at which something was written, or the one just before.
func (r *tour) stamp() hlc.Stamp {
	s := stampOf(r.recent())
	return pick(r.rng, []hlc.Stamp{s, s.Prev()})
}

func (r *tour) committedMoment() Moment {
	at, horizon := pick(r.rng, []hlc.Stamp{r.stamp(), hlc.EndOf(r.now)}), r.model.mark.Horizon
	return Moment{At: at, Horizon: pick(r.rng, []hlc.Stamp{horizon, hlc.Min(horizon, r.stamp())})}
}

func (r *tour) moment() Moment {
	if r.rng.IntN(3) > 0 {
		return r.committedMoment()
	}
	recent := r.past[max(0, len(r.past)-1-r.rng.IntN(60)):]
	return Moment{At: hlc.EndOf(max(0, pick(r.rng, recent).at-hlc.Time(r.rng.IntN(2)))), AsSeen: true}
}

// replay works the state at m out from the whole history.
func (r *tour) replay(m Moment) (state model) {
	if !m.AsSeen {
		state.writes = slices.DeleteFunc(slices.Clone(r.model.writes), func(w retrolog.Write) bool {
			return stampOf(w).After(m.At) || w.Tentative && stampOf(w).After(m.Horizon)
		})
		return state
	}
	for _, s := range r.past {
		if s.at <= m.At.Time {
			state = s.model
		}
	}
	return state
}

// inWindow reports whether the store has promised to show s.
func (r *tour) inWindow(s scope) bool {
	start := r.store.Extent().Start
	switch {
	case start == retrolog.Position{}:
		return true
	case s.known < start.At:
		return false
	case s.AsSeen:
		return s.At.Time >= start.At
	}
	return !s.At.Before(start.Stamp) && (!s.Horizon.Before(start.Stamp) || s.Horizon == r.model.mark.Horizon)
}

// refused reports whether err is a refusal that one of the scopes justifies. Any other
// error fails the test.
func (r *tour) refused(err error, scopes ...scope) bool {
	r.Helper()
	if errors.Is(err, retrolog.ErrOutsideWindow) && slices.ContainsFunc(scopes, func(s scope) bool { return !r.inWindow(s) }) {
		return true
	} else if err != nil {
		r.Fatalf("at %v, %+v with the log at %+v: %v", r.now, scopes, r.store.Extent(), err)
	}
	return false
}

func (r *tour) fresh(m Moment) scope { return scope{m, endOfTime.Time} }

func (r *tour) view() {
	m := r.moment()
	v, err := r.store.View(m)
	if r.refused(err, r.fresh(m)) {
		return
	}
	want := r.replay(m)
	r.check(v, want)
	if !r.opts.Log.ReadOnly { // else the base is whatever Pebble had at the crash
		r.checkChanges(v, r.model, want)
	}
	if r.held = append(r.held, heldView{v, want, scope{m, r.store.Extent().End.At}}); len(r.held) > 6 {
		must(r.T, r.held[0].Close())
		r.held = r.held[1:]
	}
}

func (r *tour) keep() {
	k := Kept{Name: fmt.Sprint("k", len(r.kept)), Moment: r.committedMoment()}
	if !r.refused(r.store.Keep(k), r.fresh(k.Moment)) {
		k.Created = r.store.Extent().End.At.Wall()
		r.kept = append(r.kept, keptModel{k, r.replay(k.Moment)})
	}
}

func (r *tour) openKept(k keptModel) {
	v, err := r.store.Open(k.Name)
	must(r.T, err)
	r.check(v, k.want)
	must(r.T, v.Close())
}

func (r *tour) roll(k keptModel) {
	m := r.moment()
	if m == k.Moment {
		return
	}
	v, err := r.store.Roll(k.Name, m)
	if !r.refused(err, r.fresh(m), scope{k.Moment, hlc.FromWall(k.Created)}) {
		r.check(v, r.replay(m))
		r.checkChanges(v, k.want, r.replay(m))
		must(r.T, v.Close())
	}
}

// endEpoch returns the undo of every task after the given stamp, and tells the model of it.
func (r *tour) endEpoch(after hlc.Stamp) retrolog.Undo {
	u := retrolog.Undo{Fences: []retrolog.Fence{{Last: 10*r.epoch + 9, After: after}}}
	r.model.undo(u)
	return u
}

func (r *tour) swap() {
	base := pick(r.rng, []string{"", "missing"})
	if len(r.kept) > 0 && r.rng.IntN(4) > 0 {
		base = pick(r.rng, r.kept).Name
	}
	r.store.UndoBySwap(r.endEpoch(r.stamp()), base)
	r.epoch++
	r.scan()
	for _, h := range r.held {
		if _, err := h.Get(keys[0]); !r.refused(err, h.scope) {
			r.check(h.View, h.want)
		}
	}
}

// lookAfterACrash recovers in memory, as a coordinator would have a read-only node do.
func (r *tour) lookAfterACrash() {
	r.opts.Log.ReadOnly = true
	r.crash()
	past := r.past
	r.past = slices.DeleteFunc(slices.Clone(past), func(s scene) bool { return s.index > r.store.last })

	r.undo(retrolog.Undo{Stamps: []hlc.Stamp{stampOf(r.recent())}})
	mark := retrolog.Mark{Horizon: hlc.Max(r.model.mark.Horizon, r.stamp())}
	r.store.Undo(r.endEpoch(mark.Horizon))
	r.store.Advance(mark)
	r.model.advance(mark)
	r.compare(keys...)
	r.scan()
	r.history(pick(r.rng, keys))
	for range 5 {
		r.view()
	}
	if len(r.kept) > 0 {
		r.roll(pick(r.rng, r.kept))
	}

	r.opts.Log.ReadOnly, r.past = false, past
	r.crash()
}

func (r *tour) check(v *View, want model) {
	r.Helper()
	start := pick(r.rng, []string{"", pick(r.rng, keys)})
	var lines []string
	for _, key := range keys {
		got, err := v.Get(key)
		must(r.T, err)
		versions, _ := want.get(key)
		if show(got) != show(versions) || !got.Same(versions) {
			r.Fatalf("at %v, %s was %s at %+v, want %s", r.now, key, show(got), v.moment, show(versions))
		}
		if len(versions) > 0 && key >= start {
			lines = append(lines, key+"="+show(versions))
		}
	}
	if got := list(r.T, v, start); !slices.Equal(got, lines) {
		r.Fatalf("at %v a scan of %+v from %q gives %v, want %v", r.now, v.moment, start, got, lines)
	}
}

func (r *tour) checkChanges(v *View, base, view model) {
	r.Helper()
	var got, want []string
	must(r.T, v.Changes(func(key string, from, to retrolog.Versions) bool {
		got = append(got, key+show(from)+show(to))
		return true
	}))
	for _, key := range keys {
		from, _ := base.get(key)
		if to, _ := view.get(key); !from.Same(to) {
			want = append(want, key+show(from)+show(to))
		}
	}
	if !slices.Equal(got, want) {
		r.Fatalf("at %v the changes to %+v are %v, want %v", r.now, v.moment, got, want)
	}
}

// revisions returns every write to key that ever arrived.
func (r *tour) revisions(key string) map[hlc.Stamp]Revision {
	all := map[hlc.Stamp]Revision{}
	for _, s := range slices.Backward(r.past) {
		for _, w := range s.writes {
			if i := slices.IndexFunc(w.Changes, func(c retrolog.Change) bool { return c.Key == key }); i >= 0 {
				all[stampOf(w)] = Revision{w.Changes[i].Version, s.at, Undone}
			}
		}
	}
	for _, w := range r.model.writes {
		if rev, ok := all[stampOf(w)]; ok {
			if rev.Fate = Final; r.model.isOpen(w) {
				rev.Fate = Tentative
			}
			all[rev.Stamp] = rev
		}
	}
	return all
}

func (r *tour) history(key string) {
	history, err := r.store.History(key)
	must(r.T, err)
	if !slices.IsSortedFunc(history, func(a, b Revision) int { return a.Stamp.Compare(b.Stamp) }) {
		r.Fatalf("the history of %s is out of order: %+v", key, history)
	}
	unlisted, start := r.revisions(key), r.store.Extent().Start.At
	for _, got := range history {
		want := unlisted[got.Stamp]
		if string(got.Value) != string(want.Value) || got.Fate != want.Fate || want.Arrived > start && got.Arrived != want.Arrived {
			r.Fatalf("at %v the history of %s has %+v, want %+v", r.now, key, got, want)
		}
		delete(unlisted, got.Stamp)
	}
	first, _ := r.replay(Moment{At: hlc.EndOf(start), AsSeen: true}).get(key)
	for _, rev := range unlisted {
		shown := slices.ContainsFunc(first, func(v retrolog.Version) bool { return v.Stamp == rev.Stamp })
		if rev.Arrived > start || shown && rev.Fate == Final {
			r.Fatalf("at %v the history of %s lacks %+v", r.now, key, rev)
		}
	}
}
