package formats

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// A token is a word, a quoted string or a mark of GML or DOT. The zero token ends the text.
type token struct {
	text string
	kind tokenKind
}

type tokenKind uint8

const (
	endToken tokenKind = iota
	wordToken
	stringToken
	markToken
)

func (t token) is(mark string) bool { return t.kind == markToken && t.text == mark }

func (t token) isKeyword(word string) bool {
	return t.kind == wordToken && strings.EqualFold(t.text, word)
}

func (t token) isValue() bool { return t.kind == wordToken || t.kind == stringToken }

// A lexer is one token ahead of its parser. After an error it yields only the end.
type lexer struct {
	r    *bufio.Reader
	dot  bool // it knows DOT's marks, comments and escapes, and not only GML's brackets
	line int
	buf  []byte

	ahead token
	err   error
}

func newLexer(r io.Reader, dot bool) *lexer {
	l := &lexer{r: bufio.NewReader(r), dot: dot, line: 1}
	l.take()
	return l
}

func (l *lexer) fail(err error) {
	if l.ahead = (token{}); l.err == nil {
		l.err = err
	}
}

// unexpected fails on the token ahead.
func (l *lexer) unexpected(want string) {
	if l.ahead.kind == endToken {
		l.fail(errCutShort)
	} else {
		l.fail(fmt.Errorf("%s where %s should be; correct the file, or choose another --format", text.Quote(l.ahead.text), want))
	}
}

// take returns the token ahead, and moves on.
func (l *lexer) take() (t token) {
	if t, l.ahead = l.ahead, l.scan(); l.err != nil {
		l.ahead = token{}
	}
	return t
}

// skip takes the token ahead if it is mark.
func (l *lexer) skip(mark string) bool { return l.ahead.is(mark) && l.take().is(mark) }

func (l *lexer) expect(mark string) {
	if !l.skip(mark) {
		l.unexpected(mark)
	}
}

// peek returns the byte so far ahead, or 0 at the end.
func (l *lexer) peek(offset int) byte {
	b, err := l.r.Peek(offset + 1)
	if err != nil && !errors.Is(err, io.EOF) {
		l.fail(err)
	}
	if err != nil || l.err != nil {
		return 0
	}
	return b[offset]
}

func (l *lexer) next() byte {
	c := l.peek(0)
	if _, _ = l.r.Discard(1); c == '\n' { // any error has been met already
		l.line++
	}
	return c
}

func (l *lexer) keep(c byte) {
	if l.buf = append(l.buf, c); len(l.buf) > MaxLineBytes {
		l.fail(fmt.Errorf("a name or a value of more than %d bytes; look for a quote that is not closed", MaxLineBytes))
	}
}

func (l *lexer) skipBlanks() {
	for {
		switch c := l.peek(0); {
		case c == ' ' || c == '\t' || c == '\n' || c == 0x1a:
			l.next()
		case c == '#' || l.dot && c == '/' && l.peek(1) == '/':
			for c != '\n' && c != 0 {
				c = l.next()
			}
		case l.dot && c == '/' && l.peek(1) == '*':
			l.next()
			for l.next(); l.peek(0) != 0 && (l.peek(0) != '*' || l.peek(1) != '/'); {
				l.next()
			}
			l.next()
			l.next()
		default:
			return
		}
	}
}

// mark returns how long the mark is that comes next, if one does.
func (l *lexer) mark() int {
	switch c := l.peek(0); {
	case c == '[' || c == ']' || l.dot && bytes.IndexByte([]byte("{};,=:"), c) >= 0:
		return 1
	case l.dot && c == '-' && (l.peek(1) == '-' || l.peek(1) == '>'):
		return 2
	}
	return 0
}

func (l *lexer) scan() token {
	l.skipBlanks()
	l.buf = l.buf[:0]
	kind := stringToken
	switch c, mark := l.peek(0), l.mark(); {
	case c == 0:
		return token{}
	case mark > 0:
		for kind = markToken; mark > 0; mark-- {
			l.keep(l.next())
		}
	case c == '"':
		l.scanString()
	case c == '<' && l.dot:
		l.scanHTML()
	default:
		for kind = wordToken; c > ' ' && c != '"' && l.mark() == 0 && (!l.dot || c != '/' || l.peek(1) != '/' && l.peek(1) != '*') || len(l.buf) == 0; c = l.peek(0) {
			l.keep(l.next())
		}
		// pydot writes such a name bare, and up to the next quote would be one string.
		if l.dot && c == '"' && !bytes.HasSuffix(bytes.ToLower(l.buf), []byte("graph")) {
			l.fail(fmt.Errorf("a quote follows %s; put the whole name in quotes, with a backslash before any inside it", text.Quote(l.buf)))
		}
	}
	return token{string(l.buf), kind}
}

func (l *lexer) scanString() {
	for l.next(); ; {
		switch c := l.next(); {
		case c == 0:
			l.fail(errOpenQuote)
			return
		case c == '\\' && l.dot && l.peek(0) == '\n':
			l.next()
		case c == '\\' && l.dot && (l.peek(0) == '"' || l.peek(0) == '\\'):
			l.keep(l.next())
		case c != '"':
			l.keep(c)
		default:
			if l.skipBlanks(); !l.dot || l.peek(0) != '+' { // which joins two strings
				return
			}
			l.next()
			if l.skipBlanks(); l.next() != '"' {
				l.fail(errors.New("no string follows a +; correct the file"))
			}
		}
	}
}

func (l *lexer) scanHTML() {
	l.next()
	for depth := 1; ; {
		c := l.next()
		switch c {
		case 0:
			l.fail(errCutShort)
			return
		case '<':
			depth++
		case '>':
			if depth--; depth == 0 {
				return
			}
		}
		l.keep(c)
	}
}
