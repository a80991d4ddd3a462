package formats

import (
	"context"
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

// A pollReader looks at its context before each read.
type pollReader struct {
	ctx context.Context
	r   io.Reader
}

func (p *pollReader) Read(b []byte) (int, error) {
	if err := p.ctx.Err(); err != nil {
		return 0, err
	}
	return p.r.Read(b)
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
