package graph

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
	"regexp"

	"github.com/mulligan-kv/mulligan/internal/text"
)

const (
	readSize  = 256 << 10
	gzipMagic = "\x1f\x8b"
)

// packed matches the start of a zip, bzip2, xz, zstd or 7z file, once %x has
// put it in hexadecimal.
var packed = regexp.MustCompile(`^(504b0304|425a683.314159|fd377a585a|28b52ffd|377abcaf)`)

// An input is a source's lines of text, with the means to complain about them.
type input struct {
	name    string
	warn    func(string)
	gzipped bool
	lines   *text.Lines
}

// start finds out how r is compressed and encoded.
func (in *input) start(ctx context.Context, r io.Reader) error {
	br := bufio.NewReaderSize(&cancelReader{ctx: ctx, r: r}, readSize)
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
		r = bufio.NewReaderSize(&cancelReader{ctx: ctx, r: unzipped}, readSize)
	}
	if r, err = text.Decode(r); err != nil {
		return in.readError(0, err)
	}
	in.lines = text.NewLines(r, MaxLineBytes)
	return nil
}

// next returns the next line, valid until the next call, or io.EOF.
func (in *input) next() ([]byte, error) {
	line, err := in.lines.Next()
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, in.readError(in.line(), err)
	}
	return line, err
}

// line returns the number of the line that next last returned.
func (in *input) line() int { return in.lines.Number() }

func (in *input) errorAt(line int, err error) error {
	return &InputError{Source: in.name, Line: line, Err: err}
}

func (in *input) warnf(line int, format string, args ...any) {
	if in.warn != nil {
		in.warn(position(in.name, line) + ": " + fmt.Sprintf(format, args...))
	}
}

func (in *input) readError(line int, err error) error {
	_, corrupt := errors.AsType[flate.CorruptInputError](err)
	switch {
	case errors.Is(err, text.ErrBinary):
		return in.errorAt(line, errors.New("binary data, not text; "+wantEdgeList))
	case errors.Is(err, text.ErrLongLine):
		return in.errorAt(line, fmt.Errorf("line longer than %d bytes; %s", MaxLineBytes, wantEdgeList))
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

// A cancelReader gives up on a read when its context is cancelled. Looking at
// the context between reads would not do: a terminal or a pipe can block for ever.
type cancelReader struct {
	ctx context.Context
	r   io.Reader
	buf []byte // an abandoned read writes here, not to the caller's memory
}

func (c *cancelReader) Read(p []byte) (int, error) {
	if len(c.buf) < len(p) {
		c.buf = make([]byte, len(p))
	}
	buf := c.buf[:len(p)]
	n, err := await(c.ctx, func() (int, error) { return c.r.Read(buf) })
	return copy(p, buf[:n]), err
}

// await returns what call does, or ctx.Err() as soon as ctx is cancelled.
func await[T any](ctx context.Context, call func() (T, error)) (T, error) {
	var zero, value T
	if err := ctx.Err(); err != nil {
		return zero, err
	}
	done := make(chan error, 1)
	go func() {
		var err error
		value, err = call()
		done <- err
	}()
	select {
	case err := <-done:
		return value, err
	case <-ctx.Done():
		return zero, ctx.Err()
	}
}
