package monitor

import (
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// FreshReads is the name of the built-in rule that makes the runtime serializable: every attempt must have read the
// last surviving write before its own stamp.
const FreshReads = "fresh-reads"

// An Attempt is one run of a task, as its client reports it.
//
// It is part of the runtime's machinery, and programs need not use it.
type Attempt struct {
	// Stamp is above every version in Reads, and is the stamp of all the Writes.
	Stamp  hlc.Stamp
	Reads  []Read
	Writes []Write
}

// A Read says which version of a key an attempt read. It appears in the witness of a stale read.
type Read struct {
	Key string `json:"key"`
	// Version is zero if the node held no version of the key.
	Version hlc.Stamp `json:"version,omitzero"`
	Node    int       `json:"node"`
	// At is when the client asked for the key, by the client's clock. If the key was fetched in advance, that can be
	// before the attempt began. It is zero for a key that a scan missed.
	At Instant `json:"at,omitzero"`
}

// An Instant is a time whose text is RFC 3339.
type Instant hlc.Time

// MarshalText implements [encoding.TextMarshaler].
func (i Instant) MarshalText() ([]byte, error) { return []byte(hlc.Time(i).String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (i *Instant) UnmarshalText(text []byte) error {
	wall, err := time.Parse(time.RFC3339Nano, string(text))
	*i = Instant(hlc.FromWall(wall))
	return err
}

// A Range is the keys with Prefix, up to and including Through if that is not empty, as an attempt scanned them.
// All that it found of the writes after Since is among its reads.
//
// It is part of the runtime's machinery, and programs need not use it.
type Range struct {
	Prefix, Through string
	Since           hlc.Stamp
	// Node is one that served the scan.
	Node int
	// The keys are also at least Start, and less than End if that is not empty.
	Start, End string
}

// Has reports whether key is in r.
func (r Range) Has(key string) bool {
	return retrolog.Span{Prefix: r.Prefix, Start: r.Start, End: r.End}.Has(key) && (r.Through == "" || key <= r.Through)
}

// A Write is a key as an attempt left it.
//
// It is part of the runtime's machinery, and programs need not use it.
type Write struct {
	Key string
	// Facts are what [Guard.Facts] says of the new value.
	Facts []Fact
}

// A Serial monitor walks attempts in stamp order, as a serial run would have made
// them, and checks FreshReads. Whoever read a doomed write fails the same test, so
// the one pass finds a violation's whole dependency closure.
//
// The caller checks each attempt, and then either admits or dooms it.
//
// It is part of the runtime's machinery, and programs need not use it.
type Serial struct {
	last   map[string]hlc.Stamp // each key's last surviving writer
	doomed map[hlc.Stamp]struct{}
	// walked has the keys in last and the stamps in doomed, oldest first, for
	// Forget. A doomed attempt has no key.
	walked []walked
	fences []retrolog.Fence
}

type walked struct {
	stamp hlc.Stamp
	key   string
}

// NewSerial returns a monitor for a store whose replicas agree.
func NewSerial() *Serial {
	return &Serial{last: map[string]hlc.Stamp{}, doomed: map[hlc.Stamp]struct{}{}}
}

// Check returns the violation that a commits, or nil. Every attempt stamped before
// a must have been admitted or doomed.
func (m *Serial) Check(a *Attempt) *Violation {
	var stale *StaleRead
	for _, r := range a.Reads {
		// A version above the last known writer is not a task's, or it would be in
		// the map. It was written through kv, and counts as input.
		last := m.last[r.Key]
		if r.Version == last {
			continue
		}
		if m.Doomed(r.Version) {
			stale = &StaleRead{Read: r, Undone: true}
		} else if r.Version.Before(last) {
			stale = &StaleRead{Read: r, Missed: last}
			break // a cause of its own explains more than an inherited one
		}
	}
	return a.violation(stale)
}

func (a *Attempt) violation(stale *StaleRead) *Violation {
	if stale == nil {
		return nil
	}
	return &Violation{Predicate: FreshReads, TViolate: a.Stamp.Prev(), Blamed: []hlc.Stamp{a.Stamp}, Witness: Witness{Stale: stale}}
}

// CheckRanges returns the violation that a commits by having missed a key in one of the ranges that it scanned, or nil.
// Its cost follows the writes since each scan's Since.
func (m *Serial) CheckRanges(a *Attempt, ranges []Range) *Violation {
	var read map[string]bool
	for _, r := range ranges {
		for _, w := range slices.Backward(m.walked) {
			if !w.stamp.After(r.Since) {
				break
			} else if w.key == "" || !r.Has(w.key) {
				continue
			}
			if read == nil {
				read = make(map[string]bool, len(a.Reads))
				for _, r := range a.Reads {
					read[r.Key] = true
				}
			}
			if !read[w.key] {
				return a.violation(&StaleRead{Read: Read{Key: w.key, Node: r.Node}, Missed: w.stamp})
			}
		}
	}
	return nil
}

// Recheck returns the violation that a, which was admitted, commits now that some earlier attempts are revoked, or nil.
// Taking writes away can make no reader miss one.
func (m *Serial) Recheck(a *Attempt) *Violation {
	for _, r := range a.Reads {
		if m.Doomed(r.Version) {
			return a.violation(&StaleRead{Read: r, Undone: true})
		}
	}
	return nil
}

// Revoke dooms the writes that fences cover, whether they were admitted or never reported. The caller then rechecks, in
// stamp order, the attempts admitted since, dooms those that fail, and calls [Serial.Rebuild].
func (m *Serial) Revoke(fences []retrolog.Fence) { m.fences = append(m.fences, fences...) }

// Rebuild finds each key's last surviving writer anew, after attempts that were admitted have been doomed.
func (m *Serial) Rebuild() {
	slices.SortStableFunc(m.walked, func(v, w walked) int { return v.stamp.Compare(w.stamp) })
	m.walked = slices.DeleteFunc(m.walked, func(w walked) bool { return w.key != "" && m.Doomed(w.stamp) })
	clear(m.last)
	for _, w := range m.walked {
		if w.key != "" {
			m.last[w.key] = w.stamp
		}
	}
}

// Admit records that a survives.
func (m *Serial) Admit(a *Attempt) {
	for _, w := range a.Writes {
		m.last[w.Key] = a.Stamp
		m.walked = append(m.walked, walked{a.Stamp, w.Key})
	}
}

// Doom records that a will be undone.
func (m *Serial) Doom(a *Attempt) {
	m.doomed[a.Stamp] = struct{}{}
	m.walked = append(m.walked, walked{stamp: a.Stamp})
}

// Last returns the stamp of the last attempt admitted that wrote key, or zero if that is forgotten.
func (m *Serial) Last(key string) hlc.Stamp { return m.last[key] }

// Doomed reports whether the attempt with this stamp was doomed, and is not forgotten.
func (m *Serial) Doomed(stamp hlc.Stamp) bool {
	_, doomed := m.doomed[stamp]
	return doomed || slices.ContainsFunc(m.fences, func(f retrolog.Fence) bool { return f.Covers(stamp) })
}

// Forget frees what the monitor knows of the attempts up to through. The caller
// vouches that every read still to be checked was served by a replica that had
// all the surviving writes up to there, and none of the doomed.
func (m *Serial) Forget(through hlc.Stamp) {
	n := 0
	for ; n < len(m.walked) && !m.walked[n].stamp.After(through); n++ {
		if w := m.walked[n]; w.key == "" {
			delete(m.doomed, w.stamp)
		} else if m.last[w.key] == w.stamp {
			delete(m.last, w.key)
		}
	}
	clear(m.walked[:n])
	m.walked = m.walked[n:]
	m.fences = slices.DeleteFunc(m.fences, func(f retrolog.Fence) bool { return through.After(f.After) })
}
