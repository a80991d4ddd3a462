package text

import "strconv"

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
	for _, r := range s {
		if r == '\uFFFD' || !strconv.IsPrint(r) {
			return strconv.Quote(s)
		}
	}
	if s == "" {
		return `""`
	}
	return s
}
