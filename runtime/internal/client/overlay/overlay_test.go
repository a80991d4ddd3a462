package overlay

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
)

// A twin is an overlay that keeps plain lists, and searches them for each answer.
type twin struct {
	fetches []*twinFetch
	writes  []retrolog.Change
	undone  []hlc.Stamp
}

type twinFetch struct {
	real    *Fetch
	serial  uint64
	floor   hlc.Stamp
	rows    []txn.Row
	expires time.Time // zero until the fetch has ended
}

// standing returns the writes that are not undone.
func (w *twin) standing() []retrolog.Change {
	return slices.DeleteFunc(slices.Clone(w.writes), func(c retrolog.Change) bool { return slices.Contains(w.undone, c.Version.Stamp) })
}

func (w *twin) cover(row txn.Row) (txn.Row, bool) {
	whole := true
	for _, c := range w.standing() {
		if v := c.Version; c.Key == row.Key && v.Stamp.After(row.Version) {
			row.Version, row.At, row.Value, row.Fold = v.Stamp, monitor.Instant(v.Stamp.Time), v.Value, nil
			whole = !v.Delta
		}
	}
	return row, whole
}

func (w *twin) get(key string, since uint64, now time.Time) (txn.Row, bool) {
	for _, f := range slices.Backward(w.fetches) {
		if i := slices.IndexFunc(f.rows, func(row txn.Row) bool { return row.Key == key }); i >= 0 {
			row, whole := w.cover(f.rows[i])
			return row, whole && f.serial > since && !now.After(f.expires) && !slices.Contains(w.undone, row.Version)
		}
	}
	return txn.Row{}, false
}

func (w *twin) missed(reads []monitor.Read, scanned []monitor.Range) bool {
	return slices.ContainsFunc(w.standing(), func(c retrolog.Change) bool {
		if i := slices.IndexFunc(reads, func(r monitor.Read) bool { return r.Key == c.Key }); i >= 0 {
			return c.Version.Stamp.After(reads[i].Version)
		}
		return slices.ContainsFunc(scanned, func(r monitor.Range) bool { return r.Has(c.Key) && c.Version.Stamp.After(r.Since) })
	})
}

func (w *twin) floor(settled hlc.Stamp) hlc.Stamp {
	for _, f := range w.fetches {
		settled = hlc.Min(settled, f.floor)
	}
	return settled
}

func (w *twin) size() (size int) {
	for _, f := range w.fetches {
		for _, row := range f.rows {
			size += rowBytes + len(row.Key) + len(row.Value)
		}
	}
	return size
}

// expire drops the fetches before the first that is under way or has time left.
func (w *twin) expire(now time.Time) {
	first := slices.IndexFunc(w.fetches, func(f *twinFetch) bool { return f.expires.IsZero() || !now.After(f.expires) })
	if first < 0 {
		first = len(w.fetches)
	}
	w.fetches = w.fetches[first:]
}

func (w *twin) forget(floor hlc.Stamp) {
	w.writes = slices.DeleteFunc(w.writes, func(c retrolog.Change) bool { return !c.Version.Stamp.After(floor) })
	w.undone = slices.DeleteFunc(w.undone, func(stamp hlc.Stamp) bool { return !stamp.After(floor) })
}

var keys = []string{"a/1", "a/2", "a/3", "b/1", "b/2"}

// A trial does the same random things to an overlay and its twin.
type trial struct {
	*testing.T
	rand    *rand.Rand
	overlay *Overlay
	twin    twin
	now     time.Time
	serial  uint64
	// Both count stamps.
	latest, settled int
	// answers counts each answer to each question.
	answers map[string]int
}

func stampAt(n int) hlc.Stamp { return hlc.Stamp{Time: hlc.Time(n), Origin: 1} }

// recentStamp may return one that is a little ahead, as another engine's can be.
func (tr *trial) recentStamp() hlc.Stamp { return stampAt(max(0, tr.latest+1-tr.rand.IntN(6))) }

func (tr *trial) someKeys() []string {
	return slices.DeleteFunc(slices.Clone(keys), func(string) bool { return tr.rand.IntN(3) > 0 })
}

func (tr *trial) rowOf(key string) txn.Row {
	return txn.Row{Read: monitor.Read{Key: key, Version: tr.recentStamp()}, Value: fmt.Append(nil, tr.rand.IntN(1000)), Fold: &retrolog.Fold{}}
}

func (tr *trial) end(f *twinFetch) {
	if !f.expires.IsZero() {
		return
	}
	for _, key := range tr.someKeys() {
		f.rows = append(f.rows, tr.rowOf(key))
	}
	f.expires = tr.now.Add(time.Duration(tr.rand.IntN(8)) * time.Millisecond)
	tr.overlay.End(f.real, f.rows, f.expires)
}

func (tr *trial) write() {
	tr.latest++
	var changes []retrolog.Change
	for _, key := range tr.someKeys() {
		v := retrolog.Version{Stamp: stampAt(tr.latest), Value: fmt.Append(nil, "own ", tr.latest), Delta: tr.rand.IntN(5) == 0}
		if !v.Delta && tr.rand.IntN(5) == 0 {
			v.Value = nil
		}
		changes = append(changes, retrolog.Change{Key: key, Version: v})
	}
	tr.overlay.Write(changes)
	tr.twin.writes = append(tr.twin.writes, changes...)
	if got := tr.overlay.Latest(); len(changes) > 0 && got != stampAt(tr.latest) {
		tr.Fatalf("Latest is %v after write %d", got, tr.latest)
	}
}

func (tr *trial) tidy() {
	tr.overlay.Expire(tr.now)
	tr.twin.expire(tr.now)
	floor := tr.twin.floor(stampAt(tr.settled))
	tr.overlay.Forget(floor)
	tr.twin.forget(floor)
}

func (tr *trial) step() {
	switch o, w := tr.overlay, &tr.twin; tr.rand.IntN(9) {
	case 0:
		tr.serial++
		floor := stampAt(tr.settled)
		w.fetches = append(w.fetches, &twinFetch{real: o.Begin(tr.serial, floor), serial: tr.serial, floor: floor})
	case 1, 2:
		if len(w.fetches) > 0 {
			tr.end(w.fetches[tr.rand.IntN(len(w.fetches))])
		}
	case 3, 4:
		tr.write()
	case 5:
		stamp := tr.recentStamp()
		o.Undo(stamp)
		w.undone = append(w.undone, stamp)
	case 6:
		tr.now = tr.now.Add(time.Duration(tr.rand.IntN(4)) * time.Millisecond)
	case 7:
		tr.settled += tr.rand.IntN(tr.latest - tr.settled + 1)
	case 8:
		tr.tidy()
	}
}

func (tr *trial) agree(what string, got, want bool) {
	if got != want {
		tr.Fatalf("%s is %t, and the twin says %t", what, got, want)
	}
	tr.answers[fmt.Sprint(what, " ", got)]++
}

func (tr *trial) agreeOnRow(what string, got, want txn.Row, found bool) {
	if found && !reflect.DeepEqual(got, want) {
		tr.Fatalf("%s gives %+v, and the twin %+v", what, got, want)
	}
}

// compare asks about only some keys, because a question also makes the overlay drop undone writes.
func (tr *trial) compare() {
	o, w := tr.overlay, &tr.twin
	key, since := keys[tr.rand.IntN(len(keys))], tr.rand.Uint64N(tr.serial+1)
	got, found := o.Get(key, since, tr.now)
	want, wanted := w.get(key, since, tr.now)
	tr.agree("Get", found, wanted)
	tr.agreeOnRow("Get", got, want, found)

	row := tr.rowOf(key)
	got, found = o.Cover(row)
	want, wanted = w.cover(row)
	tr.agree("Cover", found, wanted)
	tr.agreeOnRow("Cover", got, want, found)

	var reads []monitor.Read
	for _, key := range tr.someKeys() {
		reads = append(reads, monitor.Read{Key: key, Version: tr.recentStamp()})
	}
	scanned := []monitor.Range{{Prefix: "a/", Through: []string{"", "a/2"}[tr.rand.IntN(2)], Since: tr.recentStamp()}}[:tr.rand.IntN(2)]
	tr.agree("Missed", o.Missed(reads, scanned), w.missed(reads, scanned))
	tr.agree("ReadUndone", o.ReadUndone(reads), slices.ContainsFunc(reads, func(r monitor.Read) bool { return slices.Contains(w.undone, r.Version) }))

	if got, want := o.Floor(stampAt(tr.settled)), w.floor(stampAt(tr.settled)); got != want {
		tr.Fatalf("Floor is %v, and the twin says %v", got, want)
	}
	if o.Size() != w.size() {
		tr.Fatalf("Size is %d, and the twin says %d", o.Size(), w.size())
	}
}

func TestOverlayAgreesWithItsTwinAndEndsEmpty(t *testing.T) {
	for seed := range uint64(20) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			o := New()
			tr := &trial{T: t, rand: rand.New(rand.NewPCG(seed, 0)), overlay: o, now: time.Unix(1, 0), answers: map[string]int{}}
			for range 400 {
				tr.step()
				tr.compare()
			}
			if len(tr.answers) != 8 {
				t.Errorf("some question never had both answers: %v", tr.answers)
			}

			for _, f := range tr.twin.fetches {
				tr.end(f)
			}
			tr.now, tr.settled = tr.now.Add(time.Hour), tr.latest+1
			tr.tidy()
			if len(o.keys)+len(o.fetches)+len(o.written)+len(o.undone) > 0 || o.Size() != 0 {
				t.Errorf("with everything expired and settled, the overlay still has %+v", *o)
			}
		})
	}
}
