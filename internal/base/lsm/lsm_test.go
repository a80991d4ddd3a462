package lsm

import (
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

// fill writes keys until it has all of them or meets an error, and returns how many were acknowledged. It takes Pebble
// through flushes, compactions, and new logs and manifests.
func fill(fs vfs.FS, wal bool, keys int) (acknowledged int, err error) {
	opts := Options(false)
	opts.FS, opts.DisableWAL, opts.MaxManifestFileSize, opts.L0CompactionThreshold = fs, !wal, 1, 2
	opts.MemTableSize = 64 << 10
	db, err := Open("db", opts)
	if err != nil {
		return 0, err
	}
	for ; acknowledged < keys; acknowledged++ {
		b := db.NewBatch()
		err = errors.Join(b.Set(fmt.Append(nil, acknowledged), make([]byte, 9000), nil), b.Set([]byte("last"), nil, nil), db.Apply(b, &pebble.WriteOptions{Sync: wal}))
		if err == nil && (!wal || acknowledged%2 == 1) {
			err = db.Flush()
		}
		if err != nil {
			break
		}
	}
	return acknowledged, errors.Join(err, db.Close())
}

func TestDiskMayFillAtAnyWrite(t *testing.T) {
	const keys = 6
	for _, wal := range []bool{false, true} {
		for room, filled := int64(0), true; filled; room++ {
			files := vfs.NewCrashableMem()
			var writes atomic.Int64
			acknowledged, err := fill(errorfs.Wrap(files, errorfs.InjectorFunc(func(op errorfs.Op) error {
				frees := op.Kind == errorfs.OpRemove || op.Kind == errorfs.OpFileClose
				if op.Kind.ReadOrWrite() == errorfs.OpIsWrite && !frees && writes.Add(1) > room {
					return syscall.ENOSPC
				}
				return nil
			})), wal, keys)
			if filled = writes.Load() > room; err != nil && !errors.Is(err, syscall.ENOSPC) || err == nil && acknowledged < keys {
				t.Fatalf("with room for %d writes, %d keys and then: %v", room, acknowledged, err)
			}

			for _, left := range []vfs.FS{files.CrashClone(vfs.CrashCloneCfg{}), files} {
				opts := Options(false)
				opts.FS = left
				db, err := Open("db", opts)
				for key := 0; err == nil && key < acknowledged; key++ {
					_, value, missing := db.Get(fmt.Append(nil, key))
					if err = missing; err == nil {
						err = value.Close()
					}
				}
				if err != nil || db.Close() != nil {
					t.Fatalf("with room for %d writes, of %d keys: %v", room, acknowledged, err)
				}
			}
		}
	}
}

func TestCompactionsThatCannotReadDoNotStallWrites(t *testing.T) {
	fs := errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileReadAt && strings.HasSuffix(op.Path, ".sst") {
			return syscall.EIO
		}
		return nil
	}))
	if n, err := fill(fs, false, 100); !errors.Is(err, syscall.EIO) {
		t.Errorf("%d keys, and then: %v", n, err)
	}
}

func TestFatalIsAnError(t *testing.T) {
	db, err := Open(t.TempDir(), Options(true))
	if err != nil {
		t.Fatal(err)
	}
	logger{db.disk}.Fatalf("level %d is upside down", 3)
	for _, err := range []error{db.Flush(), db.Close()} {
		if err == nil || !strings.Contains(err.Error(), "level 3 is upside down") {
			t.Errorf("got %v", err)
		}
	}
}
