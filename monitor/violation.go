package monitor

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/internal/store/rule"
)

// A Violation reports that a predicate was broken, or that a read was stale.
type Violation struct {
	Predicate string `json:"predicate"`
	// TViolate is the stamp just before the earliest write that must be undone.
	TViolate hlc.Stamp `json:"t_violate"`
	// Blamed are the stamps of the attempts, or plain writes, that must be undone.
	Blamed  []hlc.Stamp `json:"blamed"`
	Witness Witness     `json:"witness"`
	// Detection is the time from the write that completed the violation until it was found. [Serial] and [Guard] have no
	// clock, and leave it zero.
	Detection time.Duration `json:"detection_ns"`
}

// A Witness is the evidence for a violation. One of its fields is set.
type Witness struct {
	// Stale is set for FreshReads.
	Stale *StaleRead `json:"stale,omitempty"`
	// Cut has the values that held at once, for any other predicate.
	Cut []Holding `json:"cut,omitempty"`
}

// A StaleRead is a read that no serial run could have made.
type StaleRead struct {
	Read
	// Undone is true if the version that was read has itself been rolled back. Otherwise the reader missed a later write.
	Undone bool `json:"undone,omitempty"`
	// Missed is the write that should have been read, unless Undone.
	Missed hlc.Stamp `json:"missed,omitzero"`
}

// A Holding is a version of a key that made a literal hold.
type Holding struct {
	Key string `json:"key"`
	// Value is cut short at 256 bytes.
	Value string    `json:"value"`
	Stamp hlc.Stamp `json:"stamp"`
	// Node is the replica that held it, or InStampOrder.
	Node int `json:"node"`

	literal int
}

// InStampOrder is the Node of a holding that comes from replaying the surviving
// writes in stamp order. No replica need ever have shown that state.
const InStampOrder = -1

func excerpt(value []byte) string { return string(value[:min(len(value), 256)]) }

// violationOf blames the last write of a cut: without it, the cut would not be.
func violationOf(r *rule.Rule, cut []Holding) *Violation {
	slices.SortStableFunc(cut, func(a, b Holding) int { return a.literal - b.literal })
	last := slices.MaxFunc(cut, func(a, b Holding) int { return a.Stamp.Compare(b.Stamp) }).Stamp
	return &Violation{Predicate: r.Name, TViolate: last.Prev(), Blamed: []hlc.Stamp{last}, Witness: Witness{Cut: cut}}
}

// String gives the witness in one line, safe for a terminal.
func (w Witness) String() string {
	if s := w.Stale; s != nil {
		read := fmt.Sprintf("%s was read on node %d as of %v", text.Printable(s.Key), s.Node, s.Version)
		if s.Version.IsZero() {
			read = fmt.Sprintf("%s was read on node %d as absent", text.Printable(s.Key), s.Node)
		}
		if s.Undone {
			return read + ", a write that is undone"
		}
		return fmt.Sprintf("%s, missing the write at %v", read, s.Missed)
	}
	parts := make([]string, len(w.Cut))
	for i, h := range w.Cut {
		if parts[i] = fmt.Sprintf("%s = %s", text.Printable(h.Key), text.Quote(h.Value)); h.Node != InStampOrder {
			parts[i] += fmt.Sprint(" on node ", h.Node)
		}
	}
	return strings.Join(parts, " and ")
}

// excludes reports whether two holdings of a pairwise rule may not coexist.
func excludes(r *rule.Rule, a, b *Holding) bool {
	if r.Form == rule.TwoHolders {
		return a.Key != b.Key && (a.Value != Shared || b.Value != Shared)
	}
	return a.literal != b.literal
}
