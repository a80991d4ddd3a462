package retrolog

import (
	"slices"
	"sync"
)

// tailTables indexes the end of the log, which is less than a chunk, in memory. Readers share it, so that each has to index
// only what has been logged since the reader before. Without that, every request for a key of the past would parse megabytes.
type tailTables struct {
	mu sync.Mutex
	// after is the entry that the last chunk follows.
	after uint64
	// pieces follow each other without a gap. Each is well under the size of the one before, so they are few.
	pieces []tailPiece
}

// A tailPiece is the table of the entries from one index through another.
type tailPiece struct {
	from, through uint64
	table, undos  []byte
}

// cover returns tables that have the entries from one index through another, of the chunk that follows after. They may have
// more entries of that chunk. The caller keeps the log from being trimmed past from.
func (t *tailTables) cover(l *Log, after, from, through uint64) ([]tailPiece, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.after != after || len(t.pieces) == 0 || t.pieces[0].from > from || t.last().through+1 < from {
		t.after, t.pieces = after, nil
	}
	next := from
	if len(t.pieces) > 0 {
		next = t.last().through + 1
	}
	if next <= through {
		if err := t.extend(l, from, next, through); err != nil {
			return nil, err
		}
	}
	return slices.DeleteFunc(slices.Clone(t.pieces), func(p tailPiece) bool { return p.through < from || p.from > through }), nil
}

func (t *tailTables) last() tailPiece { return t.pieces[len(t.pieces)-1] }

// extend adds a piece for the entries from next on. That takes the place of the last pieces, unless those have many more
// entries, or begin before the entry oldest.
func (t *tailTables) extend(l *Log, oldest, next, through uint64) error {
	kept := len(t.pieces)
	for ; kept > 0; kept-- {
		p := t.pieces[kept-1]
		if p.from < oldest || p.through+1-p.from > 2*(through+1-next) {
			break
		}
		next = p.from
	}
	table, undos, err := l.makeTable(next, through, nil)
	if err != nil {
		return err
	}
	t.pieces = append(t.pieces[:kept], tailPiece{next, through, table, undos})
	return nil
}
