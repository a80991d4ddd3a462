package node

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// rounds runs two rounds for the peers 1 and 2, and returns the keys that each was offered. Those that are down take nothing.
func rounds(t *testing.T, r *reconciler, down quorum.Set) (offered [3][]string) {
	t.Helper()
	peers := quorum.Only(1) | quorum.Only(2)
	for range 2 {
		must(t, r.round(t.Context(), peers, peers, func(peer int, writes []retrolog.Change) error {
			if down.Has(peer) {
				return errors.New("it is down")
			}
			for _, c := range writes {
				offered[peer] = append(offered[peer], c.Key)
			}
			return nil
		}))
	}
	return offered
}

func TestARestartOffersOnlyWhatWasOutstanding(t *testing.T) {
	store, folder := openStore(t, retrolog.Options{})
	r, err := newReconciler(store, folder)
	must(t, err)
	must(t, r.write(retrolog.Write{Changes: []retrolog.Change{plain("settled", 1, "v")}}))
	rounds(t, r, 0)
	if !r.idle() || folder.has(unreconciledFile) {
		t.Fatal("a write that every peer has is still outstanding")
	}
	must(t, r.write(retrolog.Write{Changes: []retrolog.Change{plain("owed", 2, "v")}}))
	if offered := rounds(t, r, quorum.Only(2)); !slices.Equal(offered[1], []string{"owed"}) || r.passedOn(store.Extent().Last) {
		t.Fatalf("with one peer down, the other was offered %v, and idle is %t", offered[1], r.idle())
	}

	for _, swept := range []bool{true, false} {
		must(t, folder.set(sweptFile, swept))
		want := map[bool][]string{true: {"owed"}, false: {"settled", "owed"}}[swept]
		r, err = newReconciler(store, folder)
		must(t, err)
		if offered := rounds(t, r, 0); !slices.Equal(offered[2], want) || !r.idle() {
			t.Errorf("after a restart with swept %t, the peer was offered %v, and idle is %t", swept, offered[2], r.idle())
		}
	}
}

func TestAPeerWhosePlaceIsTrimmedIsOfferedTheWholeStore(t *testing.T) {
	store, folder := openStore(t, retrolog.Options{MaxBytes: 16 << 10})
	must(t, folder.set(unreconciledFile, true)) // as an earlier release left it
	const keys = offerKeys + 100
	for i := range hlc.Time(keys) {
		must(t, store.Write(retrolog.Write{Changes: []retrolog.Change{plain(fmt.Sprint(int(i)), 1+i, strings.Repeat("v", 100))}}))
	}
	must(t, store.Trim())
	if store.Extent().Start.At == 0 {
		t.Fatal("not staged: the log is whole")
	}
	r, err := newReconciler(store, folder)
	must(t, err)
	if offered := rounds(t, r, 0); len(offered[1]) != keys || len(offered[2]) != keys || !r.idle() {
		t.Errorf("the peers were offered %d and %d of %d keys, and idle is %t", len(offered[1]), len(offered[2]), keys, r.idle())
	}
}
