package journal

import (
	"encoding/json"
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
