package retrolog

import (
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/codec"
)

// An undoSet has the undos of one chunk, each with the place where it was first logged.
type undoSet struct {
	stamps map[hlc.Stamp]place
	fences []placedFence
}

type place struct {
	index uint64
	at    hlc.Time
}

func (p place) behind(b Bound) bool { return p.index <= b.Index && p.at <= b.At }

type placedFence struct {
	Fence
	place
}

func (u *undoSet) add(undo *Undo, p place) {
	for _, stamp := range undo.Stamps {
		if _, known := u.stamps[stamp]; !known {
			u.stamps[stamp] = p
		}
	}
	for _, f := range undo.Fences {
		if !slices.ContainsFunc(u.fences, func(known placedFence) bool { return known.Fence == f }) {
			u.fences = append(u.fences, placedFence{f, p})
		}
	}
}

// covers reports whether an undo that is behind b names stamp.
func (u *undoSet) covers(stamp hlc.Stamp, b Bound) bool {
	if p, listed := u.stamps[stamp]; listed && p.behind(b) {
		return true
	}
	return slices.ContainsFunc(u.fences, func(f placedFence) bool { return f.Covers(stamp) && f.behind(b) })
}

func (r *Reader) readUndos(c chunk) (*undoSet, error) {
	row, err := r.undosRow(c)
	if err != nil {
		return nil, err
	}
	undos := &undoSet{stamps: map[hlc.Stamp]place{}}
	for records := codec.NewReader(row); records.More(); {
		index := records.Uint()
		e, err := decodeEntry(records.Borrow())
		undo, isUndo := e.Event.(*Undo)
		if err != nil || !isUndo {
			return nil, malformed(index, codec.ErrMalformed)
		}
		if index <= r.Last {
			undos.add(undo, place{index, e.At})
		}
	}
	return undos, nil
}

// undosRow returns the chunk's undos as a table has them.
func (r *Reader) undosRow(c chunk) (row []byte, _ error) {
	if c.path != "" {
		return readRow(c.path, undosRow)
	}
	from := max(r.From, c.after.index+1)
	if c.growing {
		pieces, err := r.log.tail.cover(r.log, c.after.index, from, c.end.index)
		for _, p := range pieces {
			row = append(row, p.undos...)
		}
		return row, err
	}
	err := r.log.segments.Scan(from, c.end.index, func(index uint64, record []byte) error {
		if kindOf(record) == kindUndo {
			row = appendUndoRecord(row, index, record)
		}
		return nil
	})
	return row, err
}
