// Package inspect finds moments of a cluster's past, and tells the story of a rollback.
package inspect

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// How moments are written.
const (
	Latest     = "latest"
	MomentHelp = "T is a stamp, a time with its zone, a span back from now such as -10s,\na snapshot's name, or latest."
)

// A Moment is a T of the command line. A span back from now is fixed when it is parsed,
// so that a command which opens its cluster twice means the same both times. The zero Moment is latest.
type Moment struct {
	kind  momentKind
	text  string    // as typed
	stamp hlc.Stamp // for atStamp
}

type momentKind int

const (
	atLatest momentKind = iota
	atName
	atStamp
	// offTheClock is a time that no stamp can hold. It is refused only once the window is known.
	offTheClock
)

// ParseMoment reads a T.
func ParseMoment(text string, now time.Time) (Moment, error) {
	switch {
	case strings.EqualFold(text, Latest):
		return Moment{kind: atLatest, text: text}, nil
	case snapshot.CheckName(text) == nil:
		return Moment{kind: atName, text: text}, nil
	case strings.Index(text, "@") > 0:
		stamp, err := hlc.ParseStamp(text)
		if err != nil {
			return Moment{}, usage.Error{Err: err}
		}
		return Moment{atStamp, text, stamp}, nil
	}
	wall, err := parseWall(text, now)
	if err != nil {
		return Moment{}, err
	}
	if t := hlc.FromWall(wall); t.Wall().Equal(wall) {
		return Moment{atStamp, text, hlc.EndOf(t)}, nil
	}
	return Moment{kind: offTheClock, text: text}, nil
}

// Committed returns the committed state at m.
func (m Moment) Committed(ctx context.Context, archive *kv.Archive) (*kv.Snapshot, error) {
	switch m.kind {
	case atLatest:
		return archive.Latest(ctx)
	case atName:
		return archive.Named(ctx, m.text)
	case atStamp:
		s, err := archive.At(ctx, m.stamp)
		if errors.Is(err, kv.ErrOutsideWindow) {
			span, _ := archive.Span(ctx) // if it fails, the first error stands
			if i := slices.IndexFunc(span.Kept, func(k snapshot.Kept) bool { return k.At == m.stamp }); i >= 0 {
				return archive.Named(ctx, span.Kept[i].Name)
			}
		}
		return s, err
	}
	span, err := archive.Span(ctx)
	if err != nil {
		return nil, err
	}
	return nil, fmt.Errorf("%w: %s is centuries away; use a time from %v until now (the last write was at %v)",
		kv.ErrOutsideWindow, m.text, span.From, span.Through)
}

// Stamp returns that of m, which need not be in the window.
func (m Moment) Stamp(ctx context.Context, archive *kv.Archive) (hlc.Stamp, error) {
	if m.kind == atStamp {
		return m.stamp, nil
	}
	s, err := m.Committed(ctx, archive)
	if err != nil {
		return hlc.Stamp{}, err
	}
	return s.At(), nil
}

// AsSeen returns what one node held at m.
func (m Moment) AsSeen(ctx context.Context, archive *kv.Archive, node int) (*kv.Snapshot, error) {
	switch m.kind {
	case atLatest:
		return archive.AsSeen(ctx, node, hlc.FromWall(time.Now()))
	case atStamp:
		return archive.AsSeen(ctx, node, m.stamp.Time)
	}
	s, err := m.Committed(ctx, archive)
	if err != nil {
		return nil, err
	}
	return archive.AsSeen(ctx, node, s.At().Time)
}
