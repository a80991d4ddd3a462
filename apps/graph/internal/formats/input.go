package formats

import (
	"bufio"
	"bytes"
	"compress/flate"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/mulligan-kv/mulligan/internal/base/text"
)

const (
	readSize    = 256 << 10
	sampleBytes = 256 << 10
	gzipMagic   = "\x1f\x8b"
)

// packed matches the start of a zip, bzip2, xz, zstd or 7z file, once %x has
// put it in hexadecimal.
var packed = regexp.MustCompile(`^(504b0304|425a683.314159|fd377a585a|28b52ffd|377abcaf)`)

// An input is a source's lines of text, with the means to complain about them.
type input struct {
	name     string
	opts     Options
	gzipped  bool
	lines    *text.Lines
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

// extension returns that of the name, in lower case and without any ".gz".
func (in *input) extension() string {
	return filepath.Ext(strings.TrimSuffix(strings.ToLower(in.name), ".gz"))
}

// start finds out how r is compressed and encoded.
func (in *input) start(ctx context.Context, r io.Reader) error {
	br := bufio.NewReaderSize(&sourceReader{ctx: ctx, r: r, total: sizeOf(r), progress: in.opts.Progress}, readSize)
	head, err := br.Peek(8)
	if err != nil && !errors.Is(err, io.EOF) {
		return in.readError(0, err)
	}
	if packed.MatchString(fmt.Sprintf("%x", head)) {
		return in.errorAt(0, errors.New("compressed with something other than gzip; unpack it first"))
	}
	r = br
	if in.gzipped = bytes.HasPrefix(head, []byte(gzipMagic)); in.gzipped {
		unzipped, err := gzip.NewReader(br)
		if err != nil {
			return in.readError(0, err)
		}
		// One read of the file can unzip to a thousand times its size.
		r = bufio.NewReaderSize(&pollReader{ctx: ctx, r: unzipped}, readSize)
	}
	if r, err = text.Decode(r, in.opts.Encoding); err != nil {
		return in.readError(0, err)
	}
	in.lines = text.NewLines(r, MaxLineBytes)
	for size := 0; size < sampleBytes; {
		line, err := in.lines.Next()
		if err != nil {
			in.sampleEnd = err
			break
		}
		in.sample = append(in.sample, bytes.Clone(line))
		size += len(line) + 1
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
			if _, placed := errors.AsType[*InputError](err); placed {
				return err
			}
			return in.errorAt(number, err)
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

// unicode returns line as UTF-8. It is for lines with names: what a comment is
// written in does not matter.
func (in *input) unicode(line []byte) ([]byte, error) {
	decoded, guessed, err := in.codePage.Decode(line)
	if err != nil {
		return nil, fmt.Errorf("%w; save the file as UTF-8, or name its code page with --encoding", err)
	}
	if guessed {
		in.warnOnce("not UTF-8, so read as windows-1252: %s; if that is wrong, name the code page with --encoding", decoded)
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

func (in *input) warnf(line int, format string, args ...any) {
	if in.opts.Warn != nil {
		in.opts.Warn(position(in.name, line) + ": " + fmt.Sprintf(format, args...))
	}
}

func (in *input) readError(line int, err error) error {
	_, corrupt := errors.AsType[flate.CorruptInputError](err)
	switch {
	case errors.Is(err, text.ErrBinary):
		return in.errorAt(line, errors.New("binary data, not text; give a graph in a text format"))
	case errors.Is(err, text.ErrLongLine):
		return in.errorAt(line, fmt.Errorf("line longer than %d bytes; give one edge a line", MaxLineBytes))
	case in.gzipped && errors.Is(err, io.ErrUnexpectedEOF):
		return in.errorAt(0, errors.New("the gzip data is cut short; download or copy the file again"))
	case corrupt || errors.Is(err, gzip.ErrChecksum) || errors.Is(err, gzip.ErrHeader):
		return in.errorAt(0, errors.New("the gzip data is damaged; download or copy the file again"))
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
