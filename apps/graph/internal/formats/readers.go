package formats

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
)

// sizeOf returns the size of r if it is a regular file, and otherwise -1.
func sizeOf(r io.Reader) int64 {
	if f, ok := r.(*os.File); ok {
		if info, err := f.Stat(); err == nil && info.Mode().IsRegular() {
			return info.Size()
		}
	}
	return -1
}

// A pollReader looks at its context before each read, since one read of a file can unpack to a thousand times its size. It
// also sees that the graph grows, so that the limits on graphs bound the unpacking.
type pollReader struct {
	ctx context.Context
	r   io.Reader
	out *collector

	progress, idle int // the collector's at the last read, and the bytes since it changed
}

// A refusal is an error of reading that already says what to do, and a sourceError is one that no layer is to blame for.
type (
	refusal     struct{ error }
	sourceError struct{ error }
)

func (e sourceError) Unwrap() error { return e.error }

func (p *pollReader) Read(b []byte) (int, error) {
	if err := p.ctx.Err(); err != nil {
		return 0, err
	}
	if p.progress != p.out.progress {
		p.progress, p.idle = p.out.progress, 0
	} else if p.idle > MaxIdleBytes {
		return 0, refusal{fmt.Errorf("more than %d bytes with no vertex or edge among them; give the graph alone", MaxIdleBytes)}
	}
	n, err := p.r.Read(b)
	p.idle += n
	return n, err
}

// A sourceReader tells of its progress, and gives up on a read when its context is cancelled.
// Looking at the context between reads would not do: a terminal or a pipe can block for ever.
type sourceReader struct {
	ctx context.Context
	r   io.Reader
	buf []byte // an abandoned read writes here, not to the caller's memory

	read, total int64
	progress    func(read, total int64) // may be nil
}

func (s *sourceReader) Read(p []byte) (int, error) {
	if len(s.buf) < len(p) {
		s.buf = make([]byte, len(p))
	}
	buf := s.buf[:len(p)]
	n, err := await(s.ctx, func() (int, error) { return s.r.Read(buf) })
	s.read += int64(n)
	if s.progress != nil {
		s.progress(s.read, s.total)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		err = sourceError{err}
	}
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
