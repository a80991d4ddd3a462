package graph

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

func withProgress(r io.Reader, total int64, report func(read, total int64)) io.Reader {
	if report == nil {
		return r
	}
	return &progressReader{r: r, total: total, report: report}
}

type progressReader struct {
	r           io.Reader
	read, total int64
	report      func(read, total int64)
}

func (p *progressReader) Read(b []byte) (int, error) {
	n, err := p.r.Read(b)
	p.read += int64(n)
	p.report(p.read, p.total)
	return n, err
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
