package formats

import (
	"bufio"
	"bytes"
	"io"
)

// A strictJSON reads JSON with the two liberties that graph tools take, and gives JSON without them. Python writes NaN and Infinity
// bare, and those become strings. A comment above the first brace becomes spaces.
type strictJSON struct {
	r     *bufio.Reader
	ready []byte
	// begun says that the text is past any comments.
	begun, inString, escaped bool
}

func newStrictJSON(r io.Reader) *strictJSON { return &strictJSON{r: bufio.NewReader(r)} }

var nonFinite = [][]byte{[]byte("NaN"), []byte("Infinity"), []byte("-Infinity")}

func (s *strictJSON) Read(p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		if len(s.ready) > 0 {
			copied := copy(p[n:], s.ready)
			s.ready, n = s.ready[copied:], n+copied
			continue
		}
		var c byte
		c, err = s.r.ReadByte()
		switch {
		case err != nil:
		case !s.begun && (c == '/' || c == '#'):
			err = s.blankComment(c)
		case s.inString || !s.quoteNonFinite(c):
			s.follow(c)
			p[n] = c
			n++
		}
	}
	return n, err
}

// follow notes whether the text is in a string after c.
func (s *strictJSON) follow(c byte) {
	s.begun = s.begun || c > ' '
	switch {
	case s.escaped:
		s.escaped = false
	case c == '\\':
		s.escaped = s.inString
	case c == '"':
		s.inString = !s.inString
	}
}

// quoteNonFinite reports whether c begins NaN or an infinity. If so it takes the rest, and readies the whole in quotes.
func (s *strictJSON) quoteNonFinite(c byte) bool {
	for _, word := range nonFinite {
		if c != word[0] {
			continue
		}
		if rest, _ := s.r.Peek(len(word) - 1); bytes.Equal(rest, word[1:]) {
			_, _ = s.r.Discard(len(rest)) // it has just been peeked
			s.ready = []byte(`"` + string(word) + `"`)
			return true
		}
	}
	return false
}

// blankComment takes the rest of the comment that c begins, and readies as many spaces, so that errors name the right byte.
func (s *strictJSON) blankComment(c byte) error {
	end := []byte("\n")
	if next, _ := s.r.Peek(1); c == '/' && string(next) == "*" {
		end = []byte("*/")
	}
	comment := []byte{c}
	for !bytes.HasSuffix(comment, end) && len(comment) < MaxLineBytes {
		c, err := s.r.ReadByte()
		if err != nil {
			return err
		}
		comment = append(comment, c)
	}
	s.ready = bytes.Repeat([]byte(" "), len(comment))
	return nil
}
