package retrolog

import (
	"fmt"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/codec"
)

// The encodings, in the primitives of package codec; [x] is a counted list.
//
//	entry    = at kind (write | undo | mark | trimmed | recovery | late)
//	write    = tentative [change]
//	recovery = [change]
//	late     = place [change]
//	change   = key version versions
//	undo     = [stamp] [first last after]
//	mark     = rollback horizon
//	trimmed  = stamp at index horizon
//	versions = [version]
//	version  = flags stamp floor? [latest]? value? (since digest)?
const (
	kindWrite = iota + 1
	kindUndo
	kindMark
	kindTrimmed
	kindRecovery
	kindLate
)

// A version's flags say which of its optional parts follow.
const (
	hasValue = 1 << iota
	hasFloor
	hasLatest
	floorIsStamp // the usual case, a task's write
	isDelta
	hasFold
)

func appendVersion(b []byte, v Version) []byte {
	at := len(b)
	b = codec.AppendStamp(append(b, 0), v.Stamp)
	if v.Clock.Floor == v.Stamp {
		b[at] |= floorIsStamp
	} else if !v.Clock.Floor.IsZero() {
		b[at] |= hasFloor
		b = codec.AppendStamp(b, v.Clock.Floor)
	}
	if len(v.Clock.Latest) > 0 {
		b[at] |= hasLatest
		b = codec.AppendList(b, v.Clock.Latest, codec.AppendStamp)
	}
	if v.Value != nil {
		b[at] |= hasValue
		b = codec.AppendBytes(b, v.Value)
	}
	if v.Delta {
		b[at] |= isDelta
	}
	if v.Fold != nil {
		b[at] |= hasFold
		b = codec.AppendUint(codec.AppendStamp(b, v.Fold.Since), v.Fold.Digest)
	}
	return b
}

func readVersion(r *codec.Reader) Version { return readVersionWith(r, (*codec.Reader).Bytes) }

func readVersionWith(r *codec.Reader, readValue func(*codec.Reader) []byte) Version {
	flags := r.Uint()
	v := Version{Stamp: r.Stamp()}
	if flags&floorIsStamp != 0 {
		v.Clock.Floor = v.Stamp
	} else if flags&hasFloor != 0 {
		v.Clock.Floor = r.Stamp()
	}
	if flags&hasLatest != 0 {
		v.Clock.Latest = codec.List(r, (*codec.Reader).Stamp)
	}
	if flags&hasValue != 0 {
		v.Value = readValue(r)
	}
	if v.Delta = flags&isDelta != 0; flags&hasFold != 0 {
		v.Fold = &Fold{r.Stamp(), r.Uint()}
	}
	return v
}

// AppendBinary implements [encoding.BinaryAppender]. It never fails.
func (vs Versions) AppendBinary(b []byte) ([]byte, error) {
	return codec.AppendList(b, vs, appendVersion), nil
}

// UnmarshalBinary implements [encoding.BinaryUnmarshaler].
func (vs *Versions) UnmarshalBinary(b []byte) error {
	r := codec.NewReader(b)
	*vs = codec.List(r, readVersion)
	return r.Close()
}

func (w *Write) appendTo(b []byte) []byte {
	if !w.Place.IsZero() {
		return codec.AppendList(codec.AppendStamp(append(b, kindLate), w.Place), w.Changes, appendChange)
	}
	return codec.AppendList(codec.AppendBool(append(b, kindWrite), w.Tentative), w.Changes, appendChange)
}

func (r *Recovery) appendTo(b []byte) []byte {
	return codec.AppendList(append(b, kindRecovery), r.Changes, appendChange)
}

func appendChange(b []byte, c Change) []byte {
	b = appendVersion(codec.AppendBytes(b, c.Key), c.Version)
	return codec.AppendList(b, c.Base, appendVersion)
}

func readChange(r *codec.Reader) Change {
	return Change{Key: r.Text(), Version: readVersion(r), Base: codec.List(r, readVersion)}
}

// skimChange steps over a change without copying any of it. The key is part of r's input.
func skimChange(r *codec.Reader) (key []byte, stamp hlc.Stamp, hasBase bool) {
	key = r.Borrow()
	stamp = readVersionWith(r, (*codec.Reader).Borrow).Stamp
	versions := r.Uint()
	for left := versions; left > 0 && r.More(); left-- {
		readVersionWith(r, (*codec.Reader).Borrow)
	}
	return key, stamp, versions > 0
}

func (u *Undo) appendTo(b []byte) []byte {
	b = codec.AppendList(append(b, kindUndo), u.Stamps, codec.AppendStamp)
	return codec.AppendList(b, u.Fences, func(b []byte, f Fence) []byte {
		b = codec.AppendUint(codec.AppendUint(b, uint64(f.First)), uint64(f.Last))
		return codec.AppendStamp(b, f.After)
	})
}

func readFence(r *codec.Reader) Fence {
	return Fence{First: hlc.Origin(r.Uint()), Last: hlc.Origin(r.Uint()), After: r.Stamp()}
}

func (m *Mark) appendTo(b []byte) []byte {
	b = codec.AppendUint(append(b, kindMark), m.Rollback)
	return codec.AppendStamp(b, m.Horizon)
}

func (t *trimmed) appendTo(b []byte) []byte { return appendBound(append(b, kindTrimmed), t.start) }

func appendBound(b []byte, bound Bound) []byte {
	b = codec.AppendTime(codec.AppendStamp(b, bound.Stamp), bound.At)
	return codec.AppendStamp(codec.AppendUint(b, bound.Index), bound.Horizon)
}

func readBound(r *codec.Reader) Bound {
	return Bound{Position{Stamp: r.Stamp(), At: r.Time()}, r.Uint(), r.Stamp()}
}

func appendEntry(b []byte, e Entry) []byte { return e.Event.appendTo(codec.AppendTime(b, e.At)) }

// kindOf returns the kind of an encoded entry.
func kindOf(record []byte) uint64 {
	r := codec.NewReader(record)
	r.Time()
	return r.Uint()
}

// malformed names the entry that err, if it is not nil, came from.
func malformed(index uint64, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: entry %d: %w", ErrCorrupt, index, err)
}

func decodeEntry(b []byte) (Entry, error) {
	r := codec.NewReader(b)
	e := Entry{At: r.Time()}
	switch r.Uint() {
	case kindWrite:
		e.Event = &Write{Tentative: r.Bool(), Changes: codec.List(r, readChange)}
	case kindLate:
		e.Event = &Write{Place: r.Stamp(), Changes: codec.List(r, readChange)}
	case kindRecovery:
		e.Event = &Recovery{Changes: codec.List(r, readChange)}
	case kindUndo:
		e.Event = &Undo{Stamps: codec.List(r, (*codec.Reader).Stamp), Fences: codec.List(r, readFence)}
	case kindMark:
		e.Event = &Mark{Rollback: r.Uint(), Horizon: r.Stamp()}
	case kindTrimmed:
		e.Event = &trimmed{readBound(r)}
	default:
		r.Fail()
	}
	return e, r.Close()
}
