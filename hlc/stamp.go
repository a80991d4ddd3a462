package hlc

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

// Time is a reading of a hybrid logical clock: nanoseconds since 1970, of which
// the low ten bits are a logical counter. With both in one integer, a counter
// that overflows carries into the physical part and order is kept.
type Time int64

const counterMask = 1<<10 - 1

// FromWall returns the Time that corresponds to t.
func FromWall(t time.Time) Time { return Time(t.UnixNano()) }

// Wall returns t as a time of day, in UTC.
func (t Time) Wall() time.Time { return time.Unix(0, int64(t)).UTC() }

// Add returns t moved by d.
func (t Time) Add(d time.Duration) Time { return t + Time(d) }

// Sub returns the duration from u to t.
func (t Time) Sub(u Time) time.Duration { return time.Duration(t - u) }

// String formats t in RFC 3339, at a fixed width so that text sorts as time does.
func (t Time) String() string { return t.Wall().Format("2006-01-02T15:04:05.000000000Z") }

// Origin names the clock that made a stamp.
type Origin uint64

// A Stamp places one event in a total order: by time, then by origin. The zero
// Stamp is before every event.
type Stamp struct {
	Time   Time
	Origin Origin
}

// EndOf returns the last stamp with time t.
func EndOf(t Time) Stamp { return Stamp{t, math.MaxUint64} }

// IsZero reports whether s is the zero Stamp.
func (s Stamp) IsZero() bool { return s == Stamp{} }

// Before reports whether s is ordered before t.
func (s Stamp) Before(t Stamp) bool {
	return s.Time < t.Time || s.Time == t.Time && s.Origin < t.Origin
}

// After reports whether s is ordered after t.
func (s Stamp) After(t Stamp) bool { return t.Before(s) }

// Compare returns -1, 0 or +1 as s is before, equal to or after t.
func (s Stamp) Compare(t Stamp) int {
	return cmp.Or(cmp.Compare(s.Time, t.Time), cmp.Compare(s.Origin, t.Origin))
}

// Prev returns the stamp just before s: no event lies between the two.
func (s Stamp) Prev() Stamp {
	if s.Origin == 0 {
		return EndOf(s.Time - 1)
	}
	return Stamp{s.Time, s.Origin - 1}
}

// Next returns the stamp just after s.
func (s Stamp) Next() Stamp {
	if s.Origin == math.MaxUint64 {
		return Stamp{s.Time + 1, 0}
	}
	return Stamp{s.Time, s.Origin + 1}
}

// Min returns the earlier of two stamps.
func Min(a, b Stamp) Stamp {
	if b.Before(a) {
		return b
	}
	return a
}

// Max returns the later of two stamps.
func Max(a, b Stamp) Stamp {
	if b.After(a) {
		return b
	}
	return a
}

// String formats s as its time, "@", and its origin in hexadecimal.
func (s Stamp) String() string {
	return s.Time.String() + "@" + strconv.FormatUint(uint64(s.Origin), 16)
}

// ParseStamp is the inverse of [Stamp.String].
func ParseStamp(text string) (Stamp, error) {
	when, who, _ := strings.Cut(text, "@")
	wall, timeErr := time.Parse(time.RFC3339Nano, when)
	origin, originErr := strconv.ParseUint(who, 16, 64)
	if timeErr != nil || originErr != nil || !FromWall(wall).Wall().Equal(wall) {
		return Stamp{}, fmt.Errorf("%q is not a stamp such as 2026-01-02T15:04:05.000000000Z@1f", text)
	}
	return Stamp{FromWall(wall), Origin(origin)}, nil
}

// MarshalText implements [encoding.TextMarshaler].
func (s Stamp) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (s *Stamp) UnmarshalText(text []byte) (err error) {
	*s, err = ParseStamp(string(text))
	return err
}
