package retrolog

import (
	"cmp"
	"fmt"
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
}

// A Log is a retrolog. It is safe for concurrent use, and neither Append nor
// Scan ever waits for the disk on behalf of the other.
type Log struct {
	segments *segment.Log

	disk    sync.Mutex // held while writing segments; taken before mu
	spare   group
	records [][]byte

	mu      sync.Mutex
	pending group // appended, not yet handed to the disk
	window  window
}

// A group is a run of encoded entries that reach the disk together.
type group struct {
	data []byte
	ends []int
}

// Open opens the log in dir, or creates it. It reads every entry, to check it
// and to pass it to replay, which may be nil.
func Open(dir string, opts Options, replay func(index uint64, e Entry) error) (*Log, error) {
	segments, err := segment.Open(dir, segment.Options{NoSync: opts.NoSync, ReadOnly: opts.ReadOnly})
	if err != nil {
		return nil, err
	}
	first, last := segments.Bounds()
	l := &Log{segments: segments, window: window{
		length:   cmp.Or(opts.Window, DefaultWindow),
		maxBytes: cmp.Or(opts.MaxBytes, DefaultMaxBytes),
		end:      summary{index: first - 1},
	}}
	err = l.scan(first, last, func(index uint64, size int, e Entry) error {
		l.window.add(index, size, e)
		if _, own := e.Event.(*trimmed); own || replay == nil {
			return nil
		}
		return replay(index, e)
	})
	if err != nil {
		_ = segments.Close() // nothing was written, and err is the news
		return nil, err
	}
	return l, nil
}

// Append adds e in memory and returns its index. Indexes count from 1.
func (l *Log) Append(e Entry) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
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
			return fmt.Errorf("%w: entry %d: %w", ErrCorrupt, index, err)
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
	return Extent{w.start.Position, w.first, Position{w.end.newest.Stamp, w.end.at}, w.end.tentative, w.end.index, w.end.bytes - w.cut.bytes}
}

// Trim drops the entries that have left the window, and costs next to nothing
// when there are none. Otherwise it first calls save, which must make durable
// whatever the caller would lose with them.
func (l *Log) Trim(save func() error) error {
	l.mu.Lock()
	t, due := l.window.due()
	at := l.window.end.at
	l.mu.Unlock()
	if !due {
		return nil
	}
	if err := save(); err != nil {
		return err
	}
	l.Append(Entry{At: at, Event: &trimmed{t.start}})
	if err := l.Sync(); err != nil {
		return err
	}
	l.disk.Lock()
	defer l.disk.Unlock()
	done, err := l.segments.TrimFront(t.cut.index + 1)
	if done {
		l.mu.Lock()
		l.window.drop(t.cut)
		l.mu.Unlock()
	}
	return err
}

// Close closes the log. Entries that were not synced are lost, as in a crash.
func (l *Log) Close() error {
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
	end, start := l.window.end, l.window.start
	l.mu.Unlock()
	l.Append(Entry{At: end.at, Event: &trimmed{start.join(Bound{Position{end.newest.Stamp, end.at}, end.written, hlc.Min(horizon, end.newest.Stamp)})}})
}

// Mended reports whether Open cut a damaged tail. That is how a crash leaves a log, but damage to
// the last entries that were synced looks the same.
func (l *Log) Mended() bool { return l.segments.Mended() > 0 }
