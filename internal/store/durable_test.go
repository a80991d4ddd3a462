package store

import (
	"slices"
	"testing"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
)

func TestDurableNamesEveryAttemptOfARequest(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		first, second, third := r.stamp(), r.stamp(), r.stamp()
		writes := []retrolog.Change{change("a", first), change("b", first), change("c", third), change("a", second), change("d", first)}
		_, err := r.session.Send(wire.Request{Tentative: writes, Whole: true}, 1, true).Wait(t.Context())
		must(t, err)

		var got []hlc.Stamp
		for _, notice := range received[*wire.Durable](r) {
			got = append(got, notice.Stamps...)
		}
		if want := []hlc.Stamp{first, second, third}; !slices.Equal(got, want) {
			t.Errorf("the node named %v, want %v", got, want)
		}
	})
}
