package graph

import (
	"fmt"

	"github.com/mulligan-kv/mulligan/internal/text"
)

// An InputError says why a source gives no graph, and what to do about it.
// Every error from this package is one, except that of a cancelled context.
type InputError struct {
	Source string
	Line   int // from 1, or 0 if no one line is at fault
	Err    error
}

// Error returns one line of the form "SOURCE:LINE: cause; what to do".
func (e *InputError) Error() string {
	return fmt.Sprintf("%s: %v", position(e.Source, e.Line), e.Err)
}

// Unwrap returns the cause.
func (e *InputError) Unwrap() error { return e.Err }

func position(source string, line int) string {
	if line == 0 {
		return text.Printable(source)
	}
	return fmt.Sprintf("%s:%d", text.Printable(source), line)
}

// count returns n with the noun, in the plural if it needs to be.
func count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
