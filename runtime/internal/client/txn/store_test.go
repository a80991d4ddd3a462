package txn

import (
	"context"
	"maps"
	"slices"
	"testing"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A fakeStore has one version of each key. Its nth write has the time n.
type fakeStore struct {
	versions map[string]retrolog.Version
	writes   int
	reads    int   // counts the calls of Read
	failure  error // of every Read
	noDeltas bool
}

func stampAt(n int) hlc.Stamp { return hlc.Stamp{Time: hlc.Time(n), Origin: 1} }

// newStore takes each key followed by its value.
func newStore(pairs ...string) *fakeStore {
	s := &fakeStore{versions: map[string]retrolog.Version{}}
	for pair := range slices.Chunk(pairs, 2) {
		s.put(pair[0], pair[1])
	}
	return s
}

func (s *fakeStore) put(key, value string) {
	s.writes++
	s.versions[key] = retrolog.Version{Stamp: stampAt(s.writes), Value: []byte(value)}
}

func (s *fakeStore) Read(keys []string, bare bool, accept func(Row)) error {
	s.reads++
	if s.failure != nil {
		return s.failure
	}
	for _, key := range keys {
		v := s.versions[key]
		if bare {
			v.Value = v.Value[:0]
		}
		accept(Row{Read: monitor.Read{Key: key, Version: v.Stamp}, Value: v.Value})
	}
	return nil
}

func (s *fakeStore) ReadFinal(keys []string) (versions []retrolog.Version, _ error) {
	for _, key := range keys {
		versions = append(versions, s.versions[key])
	}
	return versions, nil
}

func (s *fakeStore) List(span retrolog.Span, limit int) ([]string, bool, error) {
	keys := slices.DeleteFunc(slices.SortedFunc(maps.Keys(s.versions), span.Compare), func(key string) bool { return !span.Has(key) })
	return keys[:min(limit, len(keys))], len(keys) >= limit, nil
}

func (s *fakeStore) Nearest() int      { return 0 }
func (s *fakeStore) TakesDeltas() bool { return !s.noDeltas }

var (
	inJob         = Config{Checked: true, Undoable: true, Tasks: 3, Floor: stampAt(1)}
	inTransaction = Config{Checked: true, Undoable: true, Transaction: true}
)

// An attempt is a Tx with checks.
type attempt struct {
	Tx
	t      *testing.T
	undone hlc.Stamp // is known to be undone, unless it is zero
}

func begin(t *testing.T, store *fakeStore, cfg Config) *attempt {
	ctx, giveUp := context.WithCancelCause(t.Context())
	a := &attempt{t: t}
	cfg.Rules = &Rules{}
	a.Init(ctx, giveUp, store, cfg)
	return a
}

const absent = "(absent)"

func text(value []byte) string {
	if value == nil {
		return absent
	}
	return string(value)
}

func (a *attempt) sees(key, want string) {
	a.t.Helper()
	if value, err := a.Get(key); err != nil || text(value) != want {
		a.t.Fatalf("%s is %q, %v; want %q", key, text(value), err, want)
	}
}

// list returns KEY=VALUE for the first so many keys of a scan.
func (a *attempt) list(prefix string, most int) (items []string) {
	a.t.Helper()
	for item, err := range a.Scan(prefix) {
		if err != nil {
			a.t.Fatal(err)
		}
		items = append(items, item.Key+"="+string(item.Value))
		if len(items) == most {
			break
		}
	}
	return items
}

// reports ends the task, and checks which keys the attempt reports as read.
func (a *attempt) reports(want ...string) (report protocol.AttemptReport, after hlc.Time) {
	a.t.Helper()
	if err := a.Finish(nil, 0); err != nil {
		a.t.Fatal(err)
	}
	a.Close(false)
	report, after = a.Report(func(stamp hlc.Stamp) bool { return !stamp.IsZero() && stamp == a.undone })
	var keys []string
	for _, r := range report.Reads {
		keys = append(keys, r.Key)
	}
	slices.Sort(keys)
	if !slices.Equal(keys, want) {
		a.t.Errorf("it reports reads of %q, want %q", keys, want)
	}
	return report, after
}
