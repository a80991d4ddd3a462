package retrolog

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/mulligan-kv/mulligan/internal/base/datadir"
)

// The index lets the log be opened without being read, and lets one key's changes be found without reading the others.
// It divides the log into chunks, and has a table for each in the folder indexDir. A table is made once, in the
// background, and is deleted with its chunk. So writers pay nothing for it, and nothing is ever compacted.
//
// The index holds nothing that the log lacks. A table that is missing is made again, and until then readers make it in
// memory. For the end of the log, which is less than a chunk, they share tailTables.
const (
	indexDir = "index"

	// maxChunkBytes is about the most that a reader has to index for itself. A full log then has 128 tables to look into.
	maxChunkBytes = 8 << 20
	// minChunks is for a log with a small limit on its size.
	minChunks = 8
)

// A chunk is the entries that follow one summary, up to and including those of a later one.
type chunk struct {
	after, end summary
	path       string // of its table, or empty if that is not on disk
	growing    bool   // it is the end of the log, and not yet full
}

func (w *window) chunkBytes() int64 { return min(maxChunkBytes, w.maxBytes/minChunks) }

// nextChunk returns the summaries of the chunk that follows after, beginning with after itself. It returns nil until the
// entries up to last fill a chunk.
func (w *window) nextChunk(after summary, last uint64) []summary {
	points := w.pointsAfter(after.index)
	i := slices.IndexFunc(points, func(s summary) bool { return s.bytes-after.bytes >= w.chunkBytes() })
	if i < 0 || points[i].index > last {
		return nil
	}
	return slices.Concat([]summary{after}, points[:i+1])
}

// indexedThrough returns the summary at which the next table must begin. The caller holds l.mu.
func (l *Log) indexedThrough() summary {
	if n := len(l.chunks); n > 0 && l.chunks[n-1].end.index >= l.window.cut.index {
		return l.chunks[n-1].end
	}
	return l.window.cut
}

// Index adds the entries that are on disk to the log's index, as far as they fill whole chunks. Call it now and then.
// Without it the log is just as right, but slower to open and to read by key.
func (l *Log) Index() error {
	l.indexing.Lock()
	defer l.indexing.Unlock()
	for !l.readOnly && !l.closed {
		_, last := l.segments.Bounds()
		l.mu.Lock()
		points := l.window.nextChunk(l.indexedThrough(), last)
		l.mu.Unlock()
		if points == nil {
			return nil
		}
		if err := l.indexChunk(points); err != nil {
			return fmt.Errorf("index the log: %w", err)
		}
	}
	return nil
}

func (l *Log) indexChunk(points []summary) error {
	c := chunk{after: points[0], end: points[len(points)-1]}
	c.path = filepath.Join(l.indexDir, fmt.Sprintf("%020d.sst", c.end.index))
	table, _, err := l.makeTable(c.after.index+1, c.end.index, points)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(l.indexDir, 0o750); err != nil {
		return err
	}
	if err := datadir.WriteFile(c.path, table); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.chunks = append(l.chunks, c)
	return nil
}

// loadIndex takes the window from the tables, for as long as they follow each other from the log's first entry. It deletes
// every other file, such as one that is damaged, or that describes entries which a crash has taken away.
func (l *Log) loadIndex() error {
	files, err := os.ReadDir(l.indexDir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, file := range files {
		path := filepath.Join(l.indexDir, file.Name())
		used := filepath.Ext(path) == ".sst" && l.loadTable(path)
		if used || l.readOnly {
			continue
		}
		if err := os.Remove(path); err != nil {
			return err
		}
	}
	return nil
}

// loadTable extends the window by the summaries in a table. It returns false if they do not continue the window.
func (l *Log) loadTable(path string) bool {
	points, err := readSummaries(path)
	if err != nil {
		return false
	}
	w, c := &l.window, chunk{after: points[0], end: points[len(points)-1], path: path}
	_, last := l.segments.Bounds()
	joint := slices.IndexFunc(points, func(s summary) bool { return s.index == w.end.index })
	if joint < 0 || c.end.index > last {
		return false
	}
	if len(l.chunks) == 0 {
		w.cut = points[joint]
	}
	w.points = append(w.points, points[joint+1:]...)
	w.end = c.end
	w.end.stride = stampRange{}
	l.chunks = append(l.chunks, c)
	return true
}

// dropTables deletes the tables that end before the entry cut. The table that has the summary of cut stays for the next
// Open. The caller holds l.indexing.
func (l *Log) dropTables(cut uint64) error {
	for len(l.chunks) > 0 && l.chunks[0].end.index < cut {
		if err := os.Remove(l.chunks[0].path); err != nil {
			return err
		}
		l.mu.Lock()
		l.chunks = l.chunks[1:]
		l.mu.Unlock()
	}
	return nil
}
