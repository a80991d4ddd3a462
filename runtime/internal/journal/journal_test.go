package journal

import (
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func mustDo(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestEndsInsideAJournalsStateAreKept(t *testing.T) {
	j := must(Open(t.TempDir(), Options{Window: time.Hour, NoSync: true}))
	defer j.Close()
	old := protocol.EpochEnd{Epoch: 6, Horizon: hlc.Stamp{Time: 9}, Rollback: 2}
	mustDo(t, j.commit([]put{{key: stateKey, value: must(json.Marshal(State{Epoch: 7, Ends: []protocol.EpochEnd{old}}))}}, "", ""))
	for range 3 {
		s, _, err := j.Load()
		if mustDo(t, err); s.EndOf(6) == nil || *s.EndOf(6) != old || len(s.Ends) != int(s.Epoch-6) {
			t.Fatalf("in epoch %d the ends are %v", s.Epoch, s.Ends)
		}
		s.EndEpoch(protocol.EpochEnd{Epoch: s.Epoch})
		mustDo(t, j.Write(s, nil))
	}
}

func TestStoryOfWideAttemptsIsAbridged(t *testing.T) {
	keys := slices.Repeat([]string{strings.Repeat("k", 1021)}, 200)
	r := Rollback{Undone: []UndoneAttempt{{Keys: keys}, {Keys: keys}, {Keys: keys}}}
	if u := r.abridged().Undone; len(u[0].Keys) != 200 || len(u[1].Keys) != 56 || len(u[2].Keys) != 0 || len(r.Undone[2].Keys) != 200 {
		t.Errorf("the attempts have %d, %d and %d keys", len(u[0].Keys), len(u[1].Keys), len(u[2].Keys))
	}
}

func TestOnlyWhoMayHaveBeenForgottenIsLeftInDoubt(t *testing.T) {
	if testing.Short() {
		t.SkipNow()
	}
	dir, s := t.TempDir(), State{}
	j, err := Open(dir, Options{Window: time.Hour, NoSync: true})
	for i := 1; err == nil && i <= protocol.EndsKept+2; i++ {
		if s.Expel([]hlc.Origin{hlc.Origin(i)}, protocol.EpochEnd{Horizon: hlc.Stamp{Time: hlc.Time(i)}}); i%1366 == 0 {
			err = j.Write(s, nil)
		}
	}
	if err = errors.Join(err, j.Close()); err == nil {
		j, err = Open(dir, Options{Window: time.Hour, NoSync: true})
	}
	if err != nil {
		t.Fatal(err)
	}
	defer j.Close()
	if s, _, err = j.Load(); err != nil {
		t.Fatal(err)
	}
	if end, _ := s.ExpulsionOf(3, hlc.Stamp{}); end == nil || end.Horizon.Time != 3 {
		t.Errorf("the third was expelled at %v", end)
	}
	if end, sure := s.ExpulsionOf(2, hlc.Stamp{Time: 2}); end != nil || sure {
		t.Errorf("the second was expelled at %v, for sure: %v", end, sure)
	}
	if end, sure := s.ExpulsionOf(9999, hlc.Stamp{Time: 4}); end != nil || !sure {
		t.Errorf("one that never was, was expelled at %v, for sure: %v", end, sure)
	}
}
