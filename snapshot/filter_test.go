package snapshot

import (
	"errors"
	"fmt"
	"testing"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

func TestFilterGrowsAndOutlastsARestart(t *testing.T) {
	if testing.Short() {
		t.SkipNow()
	}
	const keys = 110_000 // more than one step reads
	dir, opts := t.TempDir(), Options{CacheBytes: 1 << 20, Log: retrolog.Options{NoSync: true}}
	for _, fresh := range []bool{true, false} {
		s, err := Open(dir, opts)
		if err != nil {
			t.Fatal(err)
		}
		var w retrolog.Write
		for i := 0; fresh && i < keys; i++ {
			w.Changes = append(w.Changes, retrolog.Change{Key: fmt.Sprint(i), Version: retrolog.Version{Stamp: hlc.Stamp{Time: 1}, Value: []byte{}}})
		}
		err = errors.Join(s.Write(w), s.Sync())
		for range 8 {
			err = errors.Join(err, s.Trim())
		}
		lacked, mistaken := 0, 0
		for i := range keys {
			if !s.cache.filter.mayHave(fmt.Sprint(i)) {
				lacked++
			}
			if s.cache.filter.mayHave(fmt.Sprint(-1 - i)) {
				mistaken++
			}
		}
		if err := errors.Join(err, s.Close()); err != nil || lacked > 0 || mistaken > keys/50 {
			t.Errorf("it lacks %d keys, and mistakes %d: %v", lacked, mistaken, err)
		}
	}
}

// The memtables are charged to the block cache too, and must leave it room.
func TestBlocksStayInTheCacheBesideFullMemtables(t *testing.T) {
	if testing.Short() {
		t.SkipNow()
	}
	db, err := openDatabase(t.TempDir(), retrolog.Options{NoSync: true}, false)
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	for i := range 60 {
		value := make([]byte, max(1, i*20<<10))
		if err := db.update(nil, []row{{fmt.Sprint(i), retrolog.Versions{{Value: value}}}}, 1, notes{}); err != nil {
			t.Fatal(err)
		}
	}
	err = errors.Join(db.Flush(), db.Compact(t.Context(), []byte("a"), []byte("z"), false))
	_, first := get(db, "0")
	misses := db.Metrics().BlockCache.Misses
	_, second := get(db, "0")
	if misses = db.Metrics().BlockCache.Misses - misses; misses > 0 || errors.Join(err, first, second) != nil {
		t.Errorf("the second read missed %d blocks: %v", misses, errors.Join(err, first, second))
	}
}
