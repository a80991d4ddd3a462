package txn

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/internal/base/delta"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
)

func TestReadsRepeat(t *testing.T) {
	store := newStore("x", "old", "empty", "")
	a := begin(t, store, inJob)
	value, _ := a.Get("x")
	copy(value, "bad") // the task owns what it is given
	a.sees("y", absent)
	store.put("x", "new")
	store.put("y", "new")
	a.sees("x", "old")
	values, err := a.GetMany([]string{"y", "empty", "z", "x"})
	if want := [][]byte{nil, {}, nil, []byte("old")}; err != nil || !reflect.DeepEqual(values, want) {
		t.Errorf("GetMany gives %q, %v", values, err)
	}
	if store.reads != 3 {
		t.Errorf("the store was read %d times, want once for each Get of a new key and once for GetMany", store.reads)
	}
	report, after := a.reports("empty", "x", "y", "z")
	if report.Reads[0].Version != stampAt(1) || after != 2 {
		t.Errorf("it reports %+v, to be stamped after %d", report.Reads[0], after)
	}
}

func TestDeclaredKeysAreReportedOnlyIfRead(t *testing.T) {
	store := newStore("x", "1", "y", "2")
	a := begin(t, store, inJob)
	if err := a.Prefetch([]string{"x", "y"}); err != nil {
		t.Fatal(err)
	}
	a.sees("y", "2")
	a.Put("z", nil)
	if a.CheckDeclared([]string{"z"}) != nil || a.CheckDeclared(nil) == nil {
		t.Error("CheckDeclared is wrong about the write of z")
	}
	a.sees("w", absent)
	if a.CheckDeclared([]string{"z"}) == nil {
		t.Error("an undeclared read passed")
	}
	a.reports("w", "y")
}

func TestOwnWritesAreSeenAndAreNoReads(t *testing.T) {
	for _, keys := range []int{2, 20} { // many writes are indexed
		a := begin(t, newStore("0", "stored", "1", "stored"), inJob)
		for i := range keys {
			a.Put(strconv.Itoa(i), []byte("first"))
		}
		last, buffer := strconv.Itoa(keys-1), []byte("second")
		a.Put(last, buffer)
		clear(buffer)
		a.sees(last, "second")
		a.Delete("0")
		a.sees("0", absent)
		a.Put("0", nil)
		a.sees("0", "")
		if report, _ := a.reports(); len(report.Writes) != keys {
			t.Errorf("it reports %d writes of %d keys", len(report.Writes), keys)
		}
	}
}

func TestDeltaIsSentWithoutARead(t *testing.T) {
	a := begin(t, newStore("n", "10"), inJob)
	a.Step("n", delta.Add, 5)
	a.Step("n", delta.Min, 100)
	_, after := a.reports()
	w := a.Writes[0]
	if !w.Version.Delta {
		t.Fatalf("it writes %+v", w)
	}
	d := delta.Delta(w.Version.Value)
	stamp, root := d.Root()
	if result := text(d.Steps().Apply(root).Bytes()); result != "15" || stamp != stampAt(1) || w.Base[0].Stamp != stamp || after != 1 {
		t.Errorf("the delta gives %s from %v, with base %v, to be stamped after %d", result, stamp, w.Base, after)
	}
	if result := text(d.Steps().Apply(delta.Parse([]byte("99"))).Bytes()); result != "100" {
		t.Errorf("the delta makes %s of 99", result)
	}
}

func TestDeltaIsWorkedOutWhenItMustBe(t *testing.T) {
	nothing := func(*attempt) {}
	for _, c := range []struct {
		name          string
		before, after func(*attempt)
		noDeltas      bool
		want          string
		reads         []string
	}{
		{"read before", func(a *attempt) { a.sees("n", "10") }, nothing, false, "15", []string{"n"}},
		{"read after", nothing, func(a *attempt) { a.sees("n", "15") }, false, "15", []string{"n"}},
		{"scanned", nothing, func(a *attempt) { a.list("n", -1) }, false, "15", []string{"n"}},
		{"the store takes none", nothing, nothing, true, "15", []string{"n"}},
		{"put before", func(a *attempt) { a.Put("n", []byte("1")) }, nothing, false, "6", nil},
		{"deleted before", func(a *attempt) { a.Delete("n") }, nothing, false, "5", nil},
		{"put after", nothing, func(a *attempt) { a.Put("n", []byte("1")) }, false, "1", nil},
	} {
		t.Run(c.name, func(t *testing.T) {
			store := newStore("n", "10")
			store.noDeltas = c.noDeltas
			a := begin(t, store, inJob)
			c.before(a)
			a.Step("n", delta.Add, 5)
			c.after(a)
			a.reports(c.reads...)
			if v := a.Writes[0].Version; v.Delta || text(v.Value) != c.want {
				t.Errorf("it writes %+v, want %s", v, c.want)
			}
		})
	}
}

func TestScanShowsOwnWritesInOrder(t *testing.T) {
	a := begin(t, newStore("o", "0", "p/1", "1", "p/3", "3", "p/4", "4", "q", "5"), inJob)
	a.Put("p/2", []byte("new"))
	a.Put("p/3", []byte("changed"))
	a.Delete("p/4")
	if got, want := a.list("p/", -1), []string{"p/1=1", "p/2=new", "p/3=changed"}; !slices.Equal(got, want) {
		t.Errorf("the scan gives %q, want %q", got, want)
	}
	report, _ := a.reports("p/1", "p/2", "p/3", "p/4")
	if want := []monitor.Range{{Prefix: "p/", Start: "p/", Since: inJob.Floor}}; !slices.Equal(report.Scanned, want) {
		t.Errorf("it reports the ranges %+v", report.Scanned)
	}
}

func TestScanCrossesPages(t *testing.T) {
	for _, keys := range []int{0, firstPage - 1, firstPage, firstPage + 1, 6 * firstPage} {
		store, want := newStore(), []string(nil)
		for i := range keys {
			key := fmt.Sprintf("p/%03d", i)
			store.put(key, "v")
			want = append(want, key+"=v")
		}
		if got := begin(t, store, inJob).list("p/", -1); !slices.Equal(got, want) {
			t.Errorf("a scan of %d keys gives %q", keys, got)
		}
	}
}

func TestScanThatStopsReportsOnlyWhatItPassed(t *testing.T) {
	a := begin(t, newStore("p/1", "1", "p/2", "2", "p/3", "3"), inJob)
	a.list("p/", 2)
	if report, _ := a.reports("p/1", "p/2"); len(report.Scanned) != 1 || !report.Scanned[0].Has("p/2") || report.Scanned[0].Has("p/20") {
		t.Errorf("it reports the ranges %+v", report.Scanned)
	}
}

func TestPhantomStaysUnseen(t *testing.T) {
	store := newStore("p/1", "1", "p/3", "3")
	a := begin(t, store, inJob)
	first := a.list("p/", -1)
	store.put("p/2", "phantom")
	a.sees("p/2", absent)
	if again := a.list("p/", -1); !slices.Equal(again, first) {
		t.Errorf("the scan gave %q, and then %q", first, again)
	}
	a.reports("p/1", "p/3") // the coordinator finds p/2 in the range, and not among the reads
}

func TestWritingOverAPhantomGivesTheAttemptUp(t *testing.T) {
	store := newStore()
	a := begin(t, store, inJob)
	a.list("p/", -1)
	store.put("p/1", "phantom")
	a.Put("p/1", []byte("own"))
	if err := a.Finish(nil, 0); err == nil || !errors.Is(context.Cause(a.Context()), ErrStale) {
		t.Errorf("Finish returns %v, and the attempt is given up for %v", err, context.Cause(a.Context()))
	}
}

func TestTransactionReadsTheKeysThatItCreates(t *testing.T) {
	write := func(cfg Config) *attempt {
		a := begin(t, newStore("being undone", "1", "old", "2"), cfg)
		a.undone = stampAt(1)
		for _, key := range []string{"being undone", "new", "old"} {
			a.Put(key, []byte("v"))
		}
		a.Delete("deleted")
		a.Step("counter", delta.Add, 1)
		return a
	}
	if _, after := write(inTransaction).reports("being undone", "new"); after != 2 {
		t.Errorf("it is to be stamped after %d, which is not above all that it overwrites", after)
	}
	write(inJob).reports()
}

func TestWriteToAKeyThatWasReadIsConditional(t *testing.T) {
	for _, undoable := range []bool{true, false} {
		a := begin(t, newStore("read", "1", "blind", "2"), Config{Checked: true, Undoable: undoable})
		a.sees("read", "1")
		a.sees("missing", absent)
		a.list("scanned/", -1)
		for _, key := range []string{"read", "missing", "scanned/1", "blind"} {
			a.Put(key, nil)
		}
		want := make([]retrolog.Versions, 4)
		if undoable {
			want = []retrolog.Versions{{{Stamp: stampAt(1), Value: []byte{}}}, {{}}, {{}}, nil}
			a.reports("missing", "read", "scanned/1")
		} else {
			a.reports("missing", "read")
		}
		for i, w := range a.Writes {
			if !reflect.DeepEqual(w.Base, want[i]) {
				t.Errorf("undoable %t: %s has the base %v, want %v", undoable, w.Key, w.Base, want[i])
			}
		}
	}
}

func failure(err error) error {
	if failed, ok := errors.AsType[*TaskError](err); ok {
		return failed.Err
	}
	return nil
}

func TestMaxWrites(t *testing.T) {
	a := begin(t, newStore(), inJob)
	a.Writes = make([]retrolog.Change, 0, MaxWrites)
	for i := range MaxWrites {
		a.Delete(strconv.Itoa(i))
	}
	a.Put("0", nil) // a second write of a key does not count
	if err := a.Finish(nil, 0); err != nil {
		t.Fatalf("at the limit: %v", err)
	}
	a.Delete("one more")
	if err := a.Finish(nil, 0); !errors.Is(failure(err), errTooManyWrites) || len(a.Writes) != MaxWrites {
		t.Errorf("past the limit it has %d writes, and Finish returns %v", len(a.Writes), err)
	}
}

func TestFaultFailsTheTaskEvenIfIgnored(t *testing.T) {
	for want, task := range map[string]func(*attempt){
		"schedules task 3": func(a *attempt) { a.ScheduleAt(3, 0) },
		"bytes to send":    func(a *attempt) { a.Put("x", make([]byte, 1000)) },
		"that it reads":    func(a *attempt) { _, _ = a.GetMany(strings.Fields(strings.Repeat("key ", 1000))) },
	} {
		cfg := inJob
		cfg.MaxMessage = 1000
		a := begin(t, newStore(), cfg)
		task(a)
		if err := failure(a.Finish(nil, 0)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("the task fails with %v, want %q", err, want)
		}
	}
}

func TestStoreErrorGivesUpTheAttemptUnlessTheTaskIsAtFault(t *testing.T) {
	away := errors.New("no replica answers")
	for storeErr, wantCause := range map[error]error{away: away, wire.ErrInvalid: nil} {
		store := newStore()
		store.failure = storeErr
		a := begin(t, store, inJob)
		if _, err := a.Get("x"); !errors.Is(err, storeErr) || !errors.Is(context.Cause(a.Context()), wantCause) {
			t.Errorf("for %q, Get returns %v and the attempt is given up for %v", storeErr, err, context.Cause(a.Context()))
		}
		if err := a.Finish(nil, 0); wantCause == nil && !errors.Is(failure(err), storeErr) {
			t.Errorf("for %q, Finish returns %v", storeErr, err)
		}
	}
}

func TestFailedTaskKeepsOnlyItsReads(t *testing.T) {
	a := begin(t, newStore("x", "1"), inJob)
	a.sees("x", "1")
	a.Put("y", nil)
	a.ScheduleAt(1, 0)
	a.AfterCommit(func() {})
	a.Close(true)
	if report, _ := a.Report(nil); len(report.Reads) != 1 || len(report.Writes)+len(a.Writes)+len(a.Scheduled)+len(a.Effects) > 0 {
		t.Errorf("it reports %+v, with %d scheduled tasks and %d effects", report, len(a.Scheduled), len(a.Effects))
	}
}

func TestTxUsedAfterItsTaskReturned(t *testing.T) {
	a := begin(t, newStore("x", "1"), inJob)
	a.sees("x", "1")
	a.Step("n", delta.Add, 1)
	a.reports("x")

	_, getErr := a.Get("x")
	_, manyErr := a.GetMany([]string{"y"})
	var scanErr error
	for _, err := range a.Scan("") {
		scanErr = err
	}
	if !errors.Is(getErr, errTxOver) || !errors.Is(manyErr, errTxOver) || !errors.Is(scanErr, errTxOver) {
		t.Errorf("Get returns %v, GetMany %v and Scan %v", getErr, manyErr, scanErr)
	}
	// These return no error, so they panic instead of losing the write in silence.
	for name, use := range map[string]func(){
		"Put":         func() { a.Put("x", nil) },
		"Delete":      func() { a.Delete("x") },
		"Step":        func() { a.Step("n", delta.Add, 1) },
		"ScheduleAt":  func() { a.ScheduleAt(1, 0) },
		"AfterCommit": func() { a.AfterCommit(func() {}) },
	} {
		t.Run(name, func(t *testing.T) {
			defer func() {
				if err, _ := recover().(error); !errors.Is(err, errTxOver) {
					t.Errorf("it panics with %v", err)
				}
			}()
			use()
		})
	}
}
