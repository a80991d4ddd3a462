package text

import (
	"strconv"
	"strings"
)

// Quote returns the start of s as a Go string literal: short, on one line, and
// with nothing that a terminal would act on.
func Quote[S ~string | ~[]byte](s S) string {
	const maxRunes = 40
	runes := 0
	for i := range string(s) {
		if runes++; runes > maxRunes {
			return strconv.Quote(string(s[:i])) + "..."
		}
	}
	return strconv.Quote(string(s))
}

// Printable returns s itself if all of it prints, and otherwise all of it as a
// Go string literal. It suits file names, which editors and people expect bare.
func Printable(s string) string {
	if s == "" || strings.ContainsFunc(s, func(r rune) bool { return r == '\uFFFD' || !strconv.IsPrint(r) }) {
		return strconv.Quote(s)
	}
	return s
}

// Count returns, for example, "1 key" or "2 keys".
func Count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return strconv.Itoa(n) + " " + noun + "s"
}
