package node

import (
	"slices"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
)

func TestJanitorWaitsForEachOfItsConditions(t *testing.T) {
	store, folder := openStore(t, retrolog.Options{})
	deleted := hlc.FromWall(time.Now())
	must(t, store.Write(retrolog.Write{Changes: []retrolog.Change{plain("deleted", deleted, ""), plain("given up", deleted, "v")}}))
	passedOn := false
	j := &janitor{
		store: store, folder: folder, window: time.Minute,
		keeps: func(key string) bool { return key != "given up" }, passedOn: func(uint64) bool { return passedOn },
		whole: func() bool { return true },
	}
	step := func(when string, after time.Duration, expired bool, sealed uint64, want ...string) {
		t.Helper()
		must(t, store.Sync())
		must(t, j.tidy(t.Context(), deleted.Wall().Add(after)))
		var keys []string
		must(t, store.Scan("", func(key string, _ retrolog.Versions) bool {
			keys = append(keys, key)
			return true
		}))
		if gotExpired, gotSealed := j.standing(); gotExpired.IsZero() == expired || gotSealed != sealed || !slices.Equal(keys, want) {
			t.Fatalf("%s: it has %q, wants the floor %v, and has sealed memo %d", when, keys, gotExpired, gotSealed)
		}
	}
	membership := &wire.Membership{Version: 3}
	j.hear(&wire.Memo{Serial: 1, Membership: membership})
	step("with writes to pass on", time.Second, false, 0, "deleted", "given up")
	passedOn = true
	step("inside the window", 30*time.Second, false, 1, "deleted")
	step("above the floor", 2*time.Minute, true, 1, "deleted")
	j.hear(&wire.Memo{Serial: 2, Membership: membership, Floor: hlc.EndOf(deleted)})
	step("below the floor, but inside the window", 30*time.Second, false, 2, "deleted")
	step("below the floor", 2*time.Minute, false, 2)
}
