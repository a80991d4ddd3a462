package retrolog

import (
	"cmp"
	"math"
	"path/filepath"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog/internal/segment"
)

// The limits used when [Options] names none.
const (
	DefaultWindow   = 10 * time.Minute
	DefaultMaxBytes = 1 << 30
)

var (
	// ErrCorrupt is wrapped by every error that reports damage on disk.
	ErrCorrupt = segment.ErrCorrupt
	// ErrLocked is wrapped by the error for a log that is already open.
	ErrLocked = segment.ErrLocked
)

// Options configures a log. The zero value is ready for use.
type Options struct {
	// Window is how much history to keep, counted back from the last write.
	Window time.Duration
	// MaxBytes shortens the window when the log grows past it.
	MaxBytes int64
	// ReadOnly opens the log without changing a byte of it.
	ReadOnly bool
	// NoSync skips every fsync. The log then survives the death of its process,
	// but not of its machine.
	NoSync bool
	// ReplayFrom is the first entry that Open passes to replay. See [Log.ReplayFrom].
	ReplayFrom uint64
}

// A Log is a retrolog. It is safe for concurrent use, and neither Append nor
// Scan ever waits for the disk on behalf of the other.
type Log struct {
	segments *segment.Log
	indexDir string
	readOnly bool

	indexing sync.Mutex // held while tables are made or deleted; taken before disk
	closed   bool

	disk    sync.Mutex // held while writing segments; taken before mu
	spare   group
	records [][]byte

	mu      sync.Mutex
	pending group // appended, not yet handed to the disk
	window  window
	chunks  []chunk // those that have a table on disk, in order; changed under indexing too
	readers map[*Reader]struct{}

	tail tailTables
}

// A group is a run of encoded entries that reach the disk together.
type group struct {
	data []byte
	ends []int
}

// Open opens the log in dir, or creates it. It reads the entries that it must pass to replay, which may be nil,
// and those that its index lacks. Damage to any other entry is reported by the read that meets it.
func Open(dir string, opts Options, replay func(index uint64, e Entry) error) (*Log, error) {
	segments, err := segment.Open(dir, segment.Options{NoSync: opts.NoSync, ReadOnly: opts.ReadOnly})
	if err != nil {
		return nil, err
	}
	first, _ := segments.Bounds()
	l := &Log{segments: segments, indexDir: filepath.Join(dir, indexDir), readOnly: opts.ReadOnly, readers: map[*Reader]struct{}{}}
	l.window = window{
		length:   cmp.Or(opts.Window, DefaultWindow),
		maxBytes: cmp.Or(opts.MaxBytes, DefaultMaxBytes),
		cut:      summary{index: first - 1},
		end:      summary{index: first - 1},
	}
	if replay == nil {
		opts.ReplayFrom = math.MaxUint64
	}
	if err := l.load(opts.ReplayFrom, replay); err != nil {
		_ = segments.Close() // nothing was written, and err is the news
		return nil, err
	}
	return l, nil
}

func (l *Log) load(replayFrom uint64, replay func(index uint64, e Entry) error) error {
	if err := l.loadIndex(); err != nil {
		return err
	}
	indexed := l.window.end.index
	return l.scan(min(replayFrom, indexed+1), math.MaxUint64, func(index uint64, size int, e Entry) error {
		if index > indexed {
			l.window.add(index, size, e)
		}
		if _, own := e.Event.(*trimmed); own || index < replayFrom {
			return nil
		}
		return replay(index, e)
	})
}

// Append adds e in memory and returns its index. Indexes count from 1.
func (l *Log) Append(e Entry) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.append(e)
}

func (l *Log) append(e Entry) uint64 {
	g := &l.pending
	start := len(g.data)
	g.data = appendEntry(g.data, e)
	g.ends = append(g.ends, len(g.data))
	l.window.add(l.window.end.index+1, len(g.data)-start, e)
	return l.window.end.index
}

// Sync puts every entry appended so far on disk, with one write for them all.
// After one failure every call fails, until the log is opened again.
func (l *Log) Sync() error {
	l.disk.Lock()
	defer l.disk.Unlock()
	l.mu.Lock()
	g := l.pending
	l.pending = l.spare
	l.mu.Unlock()

	l.records = l.records[:0]
	start := 0
	for _, end := range g.ends {
		l.records, start = append(l.records, g.data[start:end]), end
	}
	l.spare = group{g.data[:0], g.ends[:0]}
	return l.segments.Append(l.records)
}

// Scan calls visit with each entry on disk from one index through another, in
// order, and stops at the first error. The log is not trimmed meanwhile.
func (l *Log) Scan(from, through uint64, visit func(index uint64, e Entry) error) error {
	return l.scan(from, through, func(index uint64, _ int, e Entry) error {
		if _, own := e.Event.(*trimmed); own {
			return nil
		}
		return visit(index, e)
	})
}

func (l *Log) scan(from, through uint64, visit func(index uint64, size int, e Entry) error) error {
	return l.segments.Scan(from, through, func(index uint64, record []byte) error {
		e, err := decodeEntry(record)
		if err != nil {
			return malformed(index, err)
		}
		return visit(index, len(record), e)
	})
}

// An Extent tells what a log holds.
type Extent struct {
	// Start is the oldest point whose state can be rebuilt. It is zero while
	// nothing has been trimmed.
	Start Position
	// First is the lowest stamp written, until something is trimmed; then it is zero.
	First hlc.Stamp
	// End has the highest stamp written and the time of the last entry.
	End Position
	// Tentative is the highest stamp written tentatively, even if it was undone. The log cannot be
	// trimmed past that write until the horizon has passed its stamp.
	Tentative hlc.Stamp
	// Last is the index of the last entry.
	Last  uint64
	Bytes int64
}

// Extent returns what the log holds, synced or not.
func (l *Log) Extent() Extent {
	l.mu.Lock()
	defer l.mu.Unlock()
	w := &l.window
	return Extent{w.end.start.Position, w.end.first, Position{w.end.newest.Stamp, w.end.at}, w.end.tentative, w.end.index, w.end.bytes - w.cut.bytes}
}

// Trim drops the entries that have left the window and that no [Reader] needs, and costs next to nothing
// when there are none. Otherwise it first calls save, which must make durable
// whatever the caller would lose with them.
func (l *Log) Trim(save func() error) error {
	l.indexing.Lock()
	defer l.indexing.Unlock()
	l.mu.Lock()
	t, due := l.window.due(l.firstRead())
	l.mu.Unlock()
	if due {
		if err := save(); err != nil {
			return err
		}
		l.shorten(t)
	}
	return l.dropFiles()
}

// Hold keeps the state at stamp in the window however old it gets, until the next call. The limit on the log's size still applies.
func (l *Log) Hold(stamp hlc.Stamp) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.window.held = &stamp
}

// firstRead returns the first entry that some reader needs. The caller holds l.mu.
func (l *Log) firstRead() uint64 {
	first := uint64(math.MaxUint64)
	for r := range l.readers {
		first = min(first, r.From)
	}
	return first
}

// shorten moves the window's start, unless a new reader needs what that would drop.
func (l *Log) shorten(t trim) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if t.cut.index < l.firstRead() {
		l.append(Entry{At: l.window.end.at, Event: &trimmed{t.start.join(l.window.end.start)}})
		l.window.drop(t.cut)
	}
}

// dropFiles removes from the disk what the window has dropped. While a Scan is running that is left for the next call.
func (l *Log) dropFiles() error {
	l.mu.Lock()
	cut := l.window.cut.index
	l.mu.Unlock()
	if first, _ := l.segments.Bounds(); first > cut {
		return nil
	}
	if err := l.Sync(); err != nil {
		return err
	}
	l.disk.Lock()
	done, err := l.segments.TrimFront(cut + 1)
	l.disk.Unlock()
	if !done {
		return err
	}
	return l.dropTables(cut)
}

// Close closes the log. Entries that were not synced are lost, as in a crash.
func (l *Log) Close() error {
	l.indexing.Lock()
	defer l.indexing.Unlock()
	l.closed = true
	l.disk.Lock()
	defer l.disk.Unlock()
	return l.segments.Close()
}

// Forget starts the window afresh, for a log whose entries no longer tell the whole story. No state
// can then be rebuilt until the horizon has passed every tentative write so far; see [Log.Restart].
func (l *Log) Forget() { l.Restart(l.Extent().Tentative) }

// Restart is [Log.Forget] for a caller who goes on to append, once more, the surviving writes above
// horizon. States can be rebuilt from that horizon on.
func (l *Log) Restart(horizon hlc.Stamp) {
	l.mu.Lock()
	end, start := l.window.end, l.window.end.start
	l.mu.Unlock()
	l.Append(Entry{At: end.at, Event: &trimmed{start.join(Bound{Position{end.newest.Stamp, end.at}, end.written, hlc.Min(horizon, end.newest.Stamp)})}})
}

// Mended reports whether Open cut a damaged tail. That is how a crash leaves a log, but damage to
// the last entries that were synced looks the same.
func (l *Log) Mended() bool { return l.segments.Mended() > 0 }

// Appended returns a count of bytes that grows with each entry, and that a trim does not lower.
func (l *Log) Appended() int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.window.end.bytes
}
