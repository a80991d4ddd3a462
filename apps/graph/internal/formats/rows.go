package formats

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// A Line is one line of a stream that is neither empty nor a comment. It is valid only during the call that is given it.
type Line struct {
	// Text is UTF-8, without padding at either end.
	Text []byte

	in      *input
	weights *weightParser
}

// EachLine unpacks and decodes r as [Read] does, and calls visit with each line as soon as it has arrived. An error of visit
// ends the reading, and is returned as an [*InputError] of that line. Of opts, only Encoding and Warn apply.
func EachLine(ctx context.Context, r io.Reader, name string, opts Options, visit func(Line) error) error {
	if err := opts.check(name); err != nil {
		return err
	}
	opts.live = true
	progress := new(collector) // counts the lines, so that the limit on idle bytes holds
	var first *input
	err := unpacker{ctx, opts, progress, func(in *input) error {
		if first != nil {
			return in.errorAt(0, fmt.Errorf("the archive has this file as well as %s; unpack it, and name one", text.Printable(first.name)))
		}
		first = in
		weights := &weightParser{required: true}
		return in.each(func(line []byte) error {
			line = bytes.TrimSpace(line)
			if cell := errorCell.Find(line); cell != nil {
				return spreadsheetError(cell)
			}
			if isEmptyRow(line) || isComment(line) {
				return nil
			}
			line, err := in.unicode(line)
			if err != nil {
				return err
			}
			progress.progress++
			return visit(Line{line, in, weights})
		})
	}}.unpack(name, r)
	if err == nil && first == nil {
		return &InputError{Source: name, Err: errors.New("the archive holds no stream; unpack it, and name the file")}
	}
	if err != nil {
		return cmp.Or(ctx.Err(), err)
	}
	return nil
}

// OpenStream opens a file for [EachLine]. Opening a named pipe waits for its writer, or until ctx ends.
func OpenStream(ctx context.Context, path string) (*os.File, error) {
	f, err := await(ctx, func() (*os.File, error) { return os.Open(path) })
	if _, failed := errors.AsType[*fs.PathError](err); failed {
		return nil, &InputError{Source: path, Err: fmt.Errorf("%w; check the path and its permissions", withoutPath(err))}
	}
	return f, err
}

// startLive is start for a source that is made of lines, and may arrive slowly. It takes no sample.
func (in *input) startLive(r *bufio.Reader) error {
	decoded, err := text.DecodeLive(r, in.opts.Encoding)
	if err != nil {
		return in.readError(0, err)
	}
	in.lines = text.NewLines(decoded, MaxLineBytes)
	return nil
}

// Warn warns of the line, which stands for the one %s in format. Each format is used once for a source.
func (l Line) Warn(format string) { l.in.warnOnce(format, l.Text) }

// A Row is the fields of a line.
type Row struct {
	fields  []field
	sep     separator
	weights *weightParser
}

// Split cuts the line at a tab, a comma or a semicolon, or if sep is a space, at any run of spaces and tabs.
func (l Line) Split(sep byte) (Row, error) {
	line := l.Text
	if separator(sep) == blanks && !bytes.Contains(line, []byte(`"`)) {
		line = plainSpaces(line)
	}
	fields, err := separator(sep).split(nil, line)
	return Row{fields, separator(sep), l.weights}, err
}

// Len returns the number of fields, without any empty ones at the end.
func (r Row) Len() int { return len(r.fields) }

// Text returns a field without its quotes. It is empty past the last.
func (r Row) Text(i int) string { return string(textAt(r.fields, i)) }

// Name returns a field as the name of a vertex, by the rules of edge lists.
func (r Row) Name(i int) (string, error) {
	f := r.fields[i]
	if !f.quoted && errorCell.Match(f.text) {
		return "", spreadsheetError(f.text)
	}
	f.text = wholeNumber(f.text)
	return string(f.text), f.checkName(r.sep)
}

// Weight returns a field as the weight of an edge, by the rules of edge lists.
func (r Row) Weight(i int) (float64, error) {
	r.weights.commaIsDecimal = r.weights.commaIsDecimal || r.sep == semicolons
	return r.weights.parse(r.fields[i].text)
}

// Headings holds the columns that a header names. Each is -1 if the header has none of its usual headings.
type Headings struct{ Source, Target, Weight, Time int }

// Headings takes the row for a header.
func (r Row) Headings() Headings {
	source, target := endColumns(r.fields, nil)
	return Headings{source, target, likeliestColumn(r.fields, weightHeading, "weight"), likeliestColumn(r.fields, timeHeading, "time")}
}
