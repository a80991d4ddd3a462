package retrolog

import "strings"

// A Span is some keys, and the order in which to walk them. The zero value is every key, in ascending order.
type Span struct {
	// The keys have Prefix, are at least Start, and are less than End unless that is empty.
	Prefix, Start, End string
	Reverse            bool
}

// Has reports whether key is in s.
func (s Span) Has(key string) bool {
	return strings.HasPrefix(key, s.Prefix) && key >= s.Start && (s.End == "" || key < s.End)
}

// Compare orders two keys as s walks them.
func (s Span) Compare(a, b string) int {
	if s.Reverse {
		return strings.Compare(b, a)
	}
	return strings.Compare(a, b)
}

// After returns the part of s that is walked after key, which is in s.
func (s Span) After(key string) Span {
	if s.Reverse {
		s.End = key
	} else {
		s.Start = key + "\x00"
	}
	return s
}

// Through returns the part of s that is walked up to and including key, which is in s.
func (s Span) Through(key string) Span {
	if s.Reverse {
		s.Start = key
	} else {
		s.End = key + "\x00"
	}
	return s
}

// Bounds returns the least key that s may have, and the least key above all of s. The second is empty if there is none.
func (s Span) Bounds() (lower, upper string) {
	lower, upper = max(s.Prefix, s.Start), s.End
	end := []byte(s.Prefix)
	for len(end) > 0 && end[len(end)-1] == 0xff {
		end = end[:len(end)-1]
	}
	if len(end) > 0 {
		end[len(end)-1]++
		if upper == "" || string(end) < upper {
			upper = string(end)
		}
	}
	if upper != "" {
		lower = min(lower, upper)
	}
	return lower, upper
}
