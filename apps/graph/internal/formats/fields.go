package formats

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"unicode"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// A separator is the byte between the fields of a row.
type separator byte

const (
	blanks     separator = ' ' // any run of spaces and tabs
	tabs       separator = '\t'
	commas     separator = ','
	semicolons separator = ';'
)

var emptyRow = regexp.MustCompile(`^((""|[,;\s])*|"?sep=.?"?[,;]*)$`)

var errOpenQuote = errors.New("a quote is not closed; close it, and double any quote inside a name")

// A field is one cell of a row, without its quotes and padding.
type field struct {
	text   []byte
	quoted bool
}

// split appends the fields of line to row, leaving out a trailing comment and
// trailing empty fields. The fields may share memory with line.
func (s separator) split(row []field, line []byte) ([]field, error) {
	for {
		for len(line) > 0 && isBlank(line[0]) && (s != tabs || line[0] != '\t') {
			line = line[1:]
		}
		if len(line) == 0 || s == blanks && len(row) > 0 && isCommentMark(line[0]) {
			break
		}
		var f field
		if line[0] == '"' {
			var err error
			if f, line, err = s.cutQuoted(line); err != nil {
				return nil, err
			}
		} else if n := s.tupleLength(line); n > 0 {
			f, line = field{line[:n], true}, line[n:]
		} else {
			f, line = s.cutBare(line)
		}
		row = append(row, f)
	}
	return withoutEmptyEnd(row), nil
}

func withoutEmptyEnd(row []field) []field {
	for len(row) > 0 && isEmpty(row[len(row)-1]) {
		row = row[:len(row)-1]
	}
	return row
}

func (s separator) is(c byte) bool { return c == byte(s) || s == blanks && c == '\t' }

const maxTupleBytes = 1 << 10

// tupleLength returns that of a name such as "(0, 1)" at the start of line, or 0. NetworkX writes those without quotes.
func (s separator) tupleLength(line []byte) int {
	if s != blanks || line[0] != '(' {
		return 0
	}
	depth := 0
	for i, c := range line[:min(len(line), maxTupleBytes)] {
		if depth += btoi(c == '(') - btoi(c == ')'); depth == 0 {
			return (i + 1) * btoi(bytes.IndexByte(line[:i], ',') >= 0 && (i+1 == len(line) || s.is(line[i+1])))
		}
	}
	return 0
}

func (s separator) cutBare(line []byte) (f field, rest []byte) {
	for i, c := range line {
		if s.is(c) {
			return field{text: bytes.TrimSpace(line[:i])}, line[i+1:]
		}
		// "7 #note" ends in a comment, but "Pier #4" is a name.
		if isCommentMark(c) && i > 0 && isBlank(line[i-1]) {
			if before := bytes.TrimSpace(line[:i]); isNumber(before) {
				return field{text: before}, nil
			}
		}
	}
	return field{text: bytes.TrimSpace(line)}, nil
}

// escapedField matches one in which a backslash protects each quote, as R's write.table has it.
var escapedField = regexp.MustCompile(`^"((?:\\"|[^"])*)"(?:[ \t,;]|$)`)

func (s separator) cutQuoted(line []byte) (f field, rest []byte, err error) {
	if f, rest, err = s.cutDoubled(line); err == nil || s != blanks && errors.Is(err, errOpenQuote) {
		return f, rest, err
	}
	found := escapedField.FindSubmatch(line)
	if found == nil || !bytes.Contains(found[1], []byte(`\"`)) {
		return f, nil, err
	}
	return field{bytes.ReplaceAll(found[1], []byte(`\"`), []byte(`"`)), true}, line[len(found[0]):], nil
}

// cutDoubled cuts a quoted field, in which any quote is doubled.
func (s separator) cutDoubled(line []byte) (f field, rest []byte, err error) {
	f.quoted, rest = true, line[1:]
	for {
		part, after, closed := bytes.Cut(rest, []byte(`"`))
		if !closed {
			return f, nil, errOpenQuote
		}
		f.text, rest = append(f.text, part...), after
		if len(rest) == 0 || rest[0] != '"' {
			break
		}
		f.text, rest = append(f.text, '"'), rest[1:]
	}
	if len(rest) > 0 && s.is(rest[0]) {
		return f, rest[1:], nil
	}
	if after, rest := s.cutBare(rest); len(after.text) == 0 {
		return f, rest, nil
	}
	return f, nil, fmt.Errorf("text follows the closing quote in %s; double any quote inside a name", text.Quote(line))
}

// checkName returns an error unless f can be taken for the name of one vertex.
func (f field) checkName(s separator) error {
	name := f.text
	switch {
	case isInteger(name):
		return nil
	case len(name) == 0:
		return errors.New("a vertex has no name; fill in the field or remove the line")
	case !f.quoted && bytes.ContainsFunc(name, func(r rune) bool { return r != '\t' && unicode.IsControl(r) }):
		return fmt.Errorf("control character in %s; remove it, or put the name in double quotes", text.Quote(name))
	case !text.Valid(name):
		return notUnicode(name)
	case !f.quoted && s.isListPart(name):
		return fmt.Errorf("%s looks like part of a list, not a name; "+
			"give one edge a line with one kind of separator, or put the name in double quotes", text.Quote(name))
	}
	return nil
}

func notUnicode(name []byte) error {
	return fmt.Errorf("%s is not valid Unicode text; save the file as UTF-8, or name its code page with --encoding", text.Quote(name))
}

// float matches how programs print a whole number that they hold as a float. It leaves out ids such as 2310009E13.
var float = regexp.MustCompile(`^-?\d+(\.0+|(\.\d+)?[eE]\+\d+|\.\d+[eE]\d)$`)

// wholeNumber returns a whole number that is written as a float as the integer, and anything else as it is.
func wholeNumber(b []byte) []byte {
	if len(b) < 3 || !csr.IsDigit(b[len(b)-1]) || b[0] > '9' || isInteger(b) || !float.Match(b) {
		return b
	}
	if whole, fraction, _ := bytes.Cut(b, []byte(".")); len(bytes.Trim(fraction, "0")) == 0 && isInteger(whole) {
		return whole
	}
	if n, err := strconv.ParseFloat(string(b), 64); err == nil && n == math.Trunc(n) && math.Abs(n) <= 1<<53 {
		return strconv.AppendInt(nil, int64(n), 10)
	}
	return b
}

// isListPart reports whether name is what a mixture of separators or an
// adjacency list leaves in a field, such as "3 4", "3,4" or "a:".
func (s separator) isListPart(name []byte) bool {
	if last := name[len(name)-1]; s == blanks && (last == ',' || last == ';' || last == ':') {
		return true
	}
	return len(bytes.Trim(name, "0123456789.-:,; \t")) == 0 && bytes.ContainsAny(name, ",; \t") && bytes.ContainsAny(name, "0123456789")
}

// isWeight reports whether b can stand in the third column: a number, nothing,
// or the start of the attributes that NetworkX writes there.
func isWeight(b []byte) bool { return len(b) == 0 || b[0] == '{' || isNumber(b) || notFinite.Match(b) }

// isNumber reports whether b is a number, with a decimal point or comma.
func isNumber(b []byte) bool {
	if isInteger(b) {
		return true
	}
	if !bytes.ContainsAny(b, "0123456789") {
		return false // ParseFloat would take names such as "Nan"
	}
	if bytes.IndexByte(b, ',') >= 0 {
		b = bytes.Replace(b, []byte(","), []byte("."), 1)
	}
	_, err := strconv.ParseFloat(string(b), 64)
	return err == nil
}

// isInteger reports whether b is digits, after a minus sign or none.
func isInteger(b []byte) bool {
	b = bytes.TrimPrefix(b, []byte("-"))
	for _, c := range b {
		if !csr.IsDigit(c) {
			return false
		}
	}
	return len(b) > 0
}

func allIntegers(row []field) bool {
	return !slices.ContainsFunc(row, func(f field) bool { return !isInteger(f.text) })
}

func isEmpty(f field) bool { return len(f.text) == 0 }

func allNamed(row []field) bool { return !slices.ContainsFunc(row, isEmpty) }

func sameTexts(a, b []field) bool {
	return slices.EqualFunc(a, b, func(a, b field) bool { return bytes.Equal(a.text, b.text) })
}

func textsOf(row []field) map[string]bool {
	texts := map[string]bool{}
	for _, f := range row {
		texts[string(f.text)] = true
	}
	return texts
}

func distinct(row []field) bool { return len(textsOf(row)) == len(row) }

// counts reports whether the fields count up from 0 or 1.
func counts(row []field) bool {
	start, _ := natural(textAt(row, 0))
	for i, f := range row {
		if n, ok := natural(f.text); !ok || start > 1 || n != start+i {
			return false
		}
	}
	return true
}

func btoi(b bool) int {
	if b {
		return 1
	}
	return 0
}

// splitNumbers appends the fields of a line in a format that has no names, and so
// can take any separator. A comma between digits is decimal if others separate the line.
func splitNumbers(row []field, line []byte) []field {
	line = bytes.TrimSpace(plainSpaces(line))
	decimal := bytes.ContainsAny(line, " \t;")
	start := 0
	for i := 0; i <= len(line); i++ {
		if i < len(line) {
			c := line[i]
			inNumber := c == ',' && decimal && i > 0 && i+1 < len(line) && csr.IsDigit(line[i-1]) && csr.IsDigit(line[i+1])
			if inNumber || !isBlank(c) && c != ',' && c != ';' && c != '"' {
				continue
			}
		}
		if i > start {
			if isCommentMark(line[start]) {
				break
			}
			row = append(row, field{text: line[start:i]})
		}
		start = i + 1
	}
	return row
}

// plainSpaces replaces the no-break spaces that text copied from a web page has.
func plainSpaces(line []byte) []byte {
	if noBreak := []byte("\u00a0"); bytes.Contains(line, noBreak) {
		return bytes.ReplaceAll(line, noBreak, []byte(" "))
	}
	return line
}

// natural returns the value of b if it is all digits, clamped to math.MaxInt32.
func natural(b []byte) (int, bool) {
	for len(b) > 1 && b[0] == '0' {
		b = b[1:]
	}
	n, ok := csr.PlainInteger(b)
	return int(n), ok && n >= 0
}

// isComment reports whether line is nothing but a comment.
func isComment(line []byte) bool {
	line = bytes.TrimSpace(line)
	return len(line) > 0 && isCommentMark(line[0])
}

// isEmptyRow reports whether line is blank, or is what a spreadsheet writes for a
// row with nothing in it or to note its separator.
func isEmptyRow(line []byte) bool {
	line = bytes.TrimSpace(line)
	return len(line) == 0 || bytes.IndexByte([]byte(`",;s`), line[0]) >= 0 && emptyRow.Match(line)
}

func isBlank(c byte) bool       { return c == ' ' || c == '\t' }
func isCommentMark(c byte) bool { return c == '#' || c == '%' }
