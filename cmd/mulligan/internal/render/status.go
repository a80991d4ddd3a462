package render

import (
	"fmt"
	"io"
	"time"
)

// A StatusLine tells how some long work is going: in one line that a terminal overwrites, and elsewhere in a line now and then.
// Quick work shows nothing.
type StatusLine struct {
	w        io.Writer
	terminal bool
	shown    time.Time
	drawn    bool // the terminal has a line to take off
}

// NewStatusLine returns one that draws to w.
func NewStatusLine(w io.Writer) *StatusLine {
	return &StatusLine{w: w, terminal: isTerminal(w), shown: time.Now()}
}

// Showf may be called often.
func (s *StatusLine) Showf(format string, args ...any) {
	interval := 10 * time.Second
	if s.terminal {
		interval = 200 * time.Millisecond
	}
	if time.Since(s.shown) < interval {
		return
	}
	s.Clear()
	s.shown, s.drawn = time.Now(), s.terminal
	fmt.Fprintf(s.w, format, args...)
	if !s.terminal {
		fmt.Fprintln(s.w)
	}
}

// Clear takes the line off the terminal.
func (s *StatusLine) Clear() {
	if s.drawn {
		fmt.Fprint(s.w, "\r\x1b[K")
	}
	s.drawn = false
}
