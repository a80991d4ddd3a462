package wire

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// These messages read only what is committed, from one node and with no word to any other. A node's frontier is the horizon that it has
// on disk and knows an offsite node to have, so nothing up to there is ever undone or lost.

// LongestWait is how long a node holds a question back for its frontier to move.
const LongestWait = 500 * time.Millisecond

// ErrStale is wrapped by the error of a node that has not heard lately enough what is committed.
var ErrStale = errors.New("the replica has not heard from the coordinator for too long")

// A Showing says which writes a read shows.
type Showing uint8

const (
	// AllWrites includes those that may yet be undone.
	AllWrites Showing = iota
	// OnlyCommitted has every commit that a caller has been told of, unless the node is absent. It is for a majority.
	OnlyCommitted
	// SurelyCommitted is the same from a node that knows that it is not absent. Any other refuses with ErrBehind.
	SurelyCommitted
)

// A Look reads the committed state at a stamp, once the node's frontier has reached that. It asks for Keys, or for a page of
// a Span. If it asks for neither, it begins a view, and the reply has the Frontier.
type Look struct {
	ID    uint64
	Share Share
	At    hlc.Stamp

	Keys []string
	// A page has up to Limit keys of the node's share that are present, with their versions.
	Span  *retrolog.Span
	Limit int

	// Exact says that the view is to be at At, which must be in the window. MaxAge, unless it is zero, is how long ago the
	// frontier must last have covered every commit.
	Exact  bool
	MaxAge time.Duration
}

// A Feed asks for the next page of the writes that have committed after a stamp. The node waits for its frontier to reach
// Through, or if that is zero, for a while until there is something to send. The reply has the Writes, and the Frontier that they go up to.
type Feed struct {
	ID             uint64
	Share          Share
	After, Through hlc.Stamp
	Prefixes       Prefixes
	// Last is the end of the page before, without its value, if that had More.
	Last snapshot.Write
	// Standing asks for only the plain writes that nothing had replaced by Through.
	Standing bool
}

// LatePlace returns where a plain write goes in a feed that has passed its stamp, and has come as far as passed. No task has that stamp.
func LatePlace(passed hlc.Stamp) hlc.Stamp { return hlc.EndOf(passed.Next().Time) }

// A Share tells a node which keys to answer for: those of which it is the first keeper among Nodes. See quorum.Ring.Owner.
type Share struct {
	Membership uint64 // as in Request
	Nodes      []uint8
}

func (s Share) sound() bool {
	return !slices.ContainsFunc(s.Nodes, func(node uint8) bool { return node >= MaxNodes })
}

// Prefixes are in order, and none begins with another. They match no reserved key.
type Prefixes []string

// NewPrefixes returns those that match what any of some do.
func NewPrefixes(some []string) (p Prefixes) {
	for _, prefix := range slices.Sorted(slices.Values(some)) {
		if len(p) == 0 || !strings.HasPrefix(prefix, p[len(p)-1]) {
			p = append(p, prefix)
		}
	}
	return p
}

// Match reports whether key has one of the prefixes.
func (p Prefixes) Match(key string) bool {
	i, found := slices.BinarySearch(p, key)
	return key >= FirstUserKey && (found || i > 0 && strings.HasPrefix(key, p[i-1]))
}

// CheckPrefix checks a prefix that a user gave.
func CheckPrefix(prefix string) error {
	if prefix == "" {
		return nil
	}
	return CheckKey(prefix)
}

// SpanOf returns the keys that a kv.Range with these fields passes. Only a reserved prefix passes reserved keys.
func SpanOf(prefix, after string, limit int, reverse bool) (retrolog.Span, error) {
	span := retrolog.Span{Prefix: prefix, Start: cmp.Or(prefix, FirstUserKey), Reverse: reverse}
	if err := CheckPrefix(after); err != nil {
		return span, err
	}
	if limit < 0 {
		return span, fmt.Errorf("%w: a range's limit cannot be negative, as %d is", ErrInvalid, limit)
	}
	if after != "" {
		span = span.After(after)
	}
	return span, nil
}

func (*Look) Kind() transport.Kind { return KindLook }
func (*Feed) Kind() transport.Kind { return KindFeed }
