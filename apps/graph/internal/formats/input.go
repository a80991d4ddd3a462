package formats

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"regexp"
	"strings"
	"unicode"

	"github.com/mulligan-kv/mulligan/internal/base/text"
)

const (
	readSize    = 256 << 10
	sampleBytes = 256 << 10
	// A long line counts for so much of the sample, so that a hub or a matrix's row does not fill it.
	sampleLineBytes, maxSampleBytes = 16 << 10, 16 << 20
)

var xmlEncoding = regexp.MustCompile(`(?i)^\s*<\?xml[^>]*encoding\s*=\s*["']([\w-]+)`)

// An input is a source's text, with the means to complain about them.
type input struct {
	name string
	opts Options
	// It has either lines, or if its format is a document a stream.
	lines    *text.Lines
	stream   io.Reader
	document Format
	exported bool // it begins with exportBanner, which decides how it is read
	codePage text.CodePage
	warned   map[string]bool // the formats that warnOnce has used

	// The sample is the opening lines, read ahead to tell the format and the
	// layout from, since a pipe cannot be read twice. sample[i] is line i+1.
	sample    [][]byte
	sampleEnd error // what ended it, if not its size
	number    int   // of the line last returned
}

func newInput(name string, opts Options) *input {
	return &input{name: name, opts: opts, warned: map[string]bool{}}
}

// sampledWhole reports whether the sample is all of the input.
func (in *input) sampledWhole() bool { return errors.Is(in.sampleEnd, io.EOF) }

// replay returns a silent input that has only the sample, to try a format on.
func (in *input) replay() *input {
	return &input{sample: in.sample, sampleEnd: io.EOF, warned: map[string]bool{}}
}

// extension returns that of the name, in lower case and without that of any compression.
func (in *input) extension() string {
	return filepath.Ext(packedSuffix.ReplaceAllString(strings.ToLower(in.name), ""))
}

// start finds out how r is encoded, and whether it is made of lines.
func (in *input) start(r *bufio.Reader) error {
	const headBytes = 16 << 10
	encoding := in.opts.Encoding
	head, _ := r.Peek(256) // any error comes again
	if declared := xmlEncoding.FindSubmatch(head); encoding == "" && declared != nil && !bytes.HasPrefix(bytes.ToLower(declared[1]), []byte("utf")) {
		if encoding = string(declared[1]); !text.KnownEncoding(encoding) {
			return in.errorAt(1, fmt.Errorf("the encoding %s is unknown; name it with --encoding", text.Quote(encoding)))
		}
	}
	decoded, err := text.Decode(r, encoding)
	if err != nil {
		return in.readError(0, err)
	}
	br := bufio.NewReaderSize(decoded, headBytes)
	if head, err = br.Peek(headBytes); err != nil && !errors.Is(err, io.EOF) {
		return in.readError(0, err)
	}
	in.exported = bytes.HasPrefix(head, []byte(exportBanner))
	if format := cmp.Or(in.opts.Format, documentFormat(head)); format.isDocument() && !in.exported {
		in.document, in.stream = format, &documentReader{in: in, r: br, buf: make([]byte, readSize)}
		return nil
	}
	in.lines = text.NewLines(br, MaxRowBytes)
	for size, total := 0, 0; size < sampleBytes && total < maxSampleBytes; {
		line, err := in.lines.Next()
		if err != nil {
			in.sampleEnd = err
			break
		}
		in.sample = append(in.sample, bytes.Clone(line))
		size, total = size+min(len(line), sampleLineBytes)+1, total+len(line)
	}
	if in.sampleEnd != nil && !in.sampledWhole() {
		return in.readError(in.lines.Number(), in.sampleEnd)
	}
	return nil
}

// next returns the next line, valid until the next call, or io.EOF.
func (in *input) next() ([]byte, error) {
	in.number++
	if in.number <= len(in.sample) {
		return in.sample[in.number-1], nil
	}
	if in.sampleEnd != nil {
		return nil, in.sampleEnd
	}
	line, err := in.lines.Next()
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, in.readError(in.number, err)
	}
	return line, err
}

// each gives read every line that is left, and says where an error of its arose.
func (in *input) each(read func(line []byte) error) error {
	for {
		line, err := in.next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		number := in.number // read may take further lines
		if err := read(line); err != nil {
			return in.placed(number, err)
		}
	}
}

// eachRow is each for the lines that are neither empty nor comments, as UTF-8.
func (in *input) eachRow(read func(line []byte) error) error {
	return in.each(func(line []byte) error {
		if isEmptyRow(line) || isComment(line) {
			return nil
		}
		line, err := in.unicode(line)
		if err != nil {
			return err
		}
		return read(line)
	})
}

const guessedCodePage = "not UTF-8, so read as windows-1252: %s; if that is wrong, name the code page with --encoding"

// unicode returns line as UTF-8. It is for lines with names: what a comment is
// written in does not matter.
func (in *input) unicode(line []byte) ([]byte, error) {
	decoded, guessed, err := in.codePage.Decode(line)
	if err != nil {
		return nil, fmt.Errorf("%w; save the file as UTF-8, or name its code page with --encoding", err)
	}
	if guessed && !in.warned[guessedCodePage] {
		in.warnOnce(guessedCodePage, decoded[bytes.LastIndexByte(decoded[:bytes.IndexFunc(decoded, func(r rune) bool { return r > unicode.MaxASCII })], '\n')+1:])
	}
	return decoded, nil
}

// warnOnce warns of the current line, quoting some of it, unless it has warned thus before.
func (in *input) warnOnce(format string, quoted []byte) {
	if !in.warned[format] {
		in.warned[format] = true
		in.warnf(in.number, format, text.Quote(quoted))
	}
}

// An InputError is graph.InputError.
type InputError struct {
	Source string
	Line   int // from 1, or 0 if no one line is at fault
	Err    error
}

func (e *InputError) Error() string {
	return fmt.Sprintf("%s: %v", position(e.Source, e.Line), e.Err)
}

func position(source string, line int) string {
	if line == 0 {
		return text.Printable(source)
	}
	return fmt.Sprintf("%s:%d", text.Printable(source), line)
}

func (in *input) errorAt(line int, err error) error {
	return &InputError{Source: in.name, Line: line, Err: err}
}

// placed is errorAt for an error that may be nil, or may have its place already.
func (in *input) placed(line int, err error) error {
	if own, placed := errors.AsType[*InputError](err); placed {
		return own
	} else if err == nil {
		return nil
	}
	return in.errorAt(line, err)
}

func (in *input) warnf(line int, format string, args ...any) {
	if in.opts.Warn != nil {
		in.opts.Warn(position(in.name, line) + ": " + fmt.Sprintf(format, args...))
	}
}

func (in *input) readError(line int, err error) error {
	_, explained := errors.AsType[refusal](err)
	switch {
	case errors.Is(err, text.ErrBinary) && in.opts.live:
		return in.errorAt(line, errors.New("binary data, not text; give one change a line"))
	case errors.Is(err, text.ErrBinary):
		return in.errorAt(line, errors.New("binary data, not text; give a graph in a text format"))
	case errors.Is(err, text.ErrLongLine) && in.opts.live:
		return in.errorAt(line, errLongLine)
	case errors.Is(err, text.ErrLongLine):
		return in.errorAt(line, fmt.Errorf("line longer than %d bytes; give one edge a line", MaxRowBytes))
	case explained:
		return in.errorAt(0, err)
	}
	return in.errorAt(0, fmt.Errorf("%w; check that the source can be read", withoutPath(err)))
}

// withoutPath strips the file name from err: an InputError gives it already,
// and in a form that is safe to print.
func withoutPath(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}
