package text

import (
	"bufio"
	"bytes"
	"errors"
	"io"
)

// The faults that [Lines] finds in the text itself.
var (
	ErrBinary   = errors.New("not text")
	ErrLongLine = errors.New("line too long")
)

// Lines splits UTF-8 text at LF, CRLF and CR, in any mixture. Unlike a
// [bufio.Scanner], it never passes off the fragment before a failed read as a
// last line.
type Lines struct {
	scanner *bufio.Scanner
	limit   int
	number  int
	scanned int  // bytes of the next line that are known to hold no ending
	afterCR bool // the last line ended in CR, so an LF that comes next is part of that ending
	unended bool // the last line had no ending
}

// NewLines returns the lines of r, each of at most limit bytes.
func NewLines(r io.Reader, limit int) *Lines {
	l := &Lines{scanner: bufio.NewScanner(r), limit: limit}
	const endings = 2 // room for the LF left from one line and the CR of the next
	l.scanner.Buffer(make([]byte, min(64<<10, limit+endings)), limit+endings)
	l.scanner.Split(l.split)
	return l
}

// Next returns the next line without its ending, valid until the next call.
// The error is io.EOF after the last line, and otherwise [ErrBinary],
// [ErrLongLine] or that of a failed read.
func (l *Lines) Next() ([]byte, error) {
	l.number++
	if ok := l.scanner.Scan(); !ok || l.unended {
		if err := l.scanner.Err(); err != nil {
			return nil, err
		}
		if !ok {
			return nil, io.EOF
		}
	}
	// Files that were joined keep their marks at the starts of lines.
	return bytes.TrimPrefix(l.scanner.Bytes(), []byte(byteOrderMark)), nil
}

// Number returns the number, from 1, of the line that Next last read or failed on.
func (l *Lines) Number() int { return l.number }

func (l *Lines) split(data []byte, atEOF bool) (advance int, line []byte, err error) {
	if l.afterCR && len(data) > 0 && data[0] == '\n' {
		advance, data = 1, data[1:]
	}
	for i := l.scanned; i < len(data); i++ {
		switch b := data[i]; {
		case i > l.limit:
			return 0, nil, ErrLongLine
		case b == '\n' || b == '\r':
			l.afterCR, l.scanned = b == '\r', 0
			return advance + i + 1, data[:i], nil
		case b == 0:
			return 0, nil, ErrBinary
		}
	}
	switch l.scanned = len(data); {
	case len(data) > l.limit:
		return 0, nil, ErrLongLine
	case atEOF && len(data) > 0:
		l.unended, l.scanned = true, 0
		// DOS programs end a file with Ctrl-Z.
		return advance + len(data), bytes.TrimSuffix(data, []byte{0x1a}), nil
	}
	return 0, nil, nil
}
