package node

import (
	"testing"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openStore(t *testing.T, log retrolog.Options) (*snapshot.Store, folder) {
	t.Helper()
	dir := t.TempDir()
	log.NoSync = true
	store, err := snapshot.Open(dir, snapshot.Options{Log: log})
	must(t, err)
	t.Cleanup(func() { must(t, store.Close()) })
	return store, folder{path: dir}
}

var writer = wire.NamedOrigin("writer")

// plain returns a plain write of value, or a deletion if that is empty.
func plain(key string, at hlc.Time, value string) retrolog.Change {
	c := retrolog.Change{Key: key, Version: retrolog.Version{Stamp: hlc.Stamp{Time: at, Origin: writer}}}
	if value != "" {
		c.Version.Value = []byte(value)
	}
	return c
}
