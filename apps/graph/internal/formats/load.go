// Package formats reads graphs, with one file for each format, and guesses which one a file is in. It misreads nothing in
// silence: a doubt is an error or a warning.
package formats

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strconv"
	"strings"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
)

// Load is graph.Load.
func Load(ctx context.Context, source string, opts Options) (*csr.Graph, error) {
	if err := opts.check(source); err != nil {
		return nil, err
	}
	if size, ok := strings.CutPrefix(source, "grid:"); ok {
		side, err := strconv.Atoi(size)
		if err != nil {
			return nil, badGrid(source)
		}
		return Grid(ctx, side)
	}
	if size, ok := strings.CutPrefix(source, "powerlaw:"); ok {
		vertices, err := strconv.Atoi(size)
		if err != nil {
			return nil, badPowerLaw(source)
		}
		return PowerLaw(ctx, vertices, opts.Seed)
	}
	if source == "-" {
		if opts.Stdin == nil {
			opts.Stdin = os.Stdin
		}
		return Read(ctx, opts.Stdin, "stdin", opts)
	}

	// Opening a named pipe blocks until it has a writer.
	f, err := await(ctx, func() (*os.File, error) { return open(source) })
	if err != nil {
		return nil, err
	}
	defer f.Close()
	c := newCollector(opts)
	if err := readVertexFile(ctx, source, opts, c); err != nil {
		return nil, cmp.Or(ctx.Err(), err)
	}
	return read(ctx, f, newInput(source, opts), c)
}

func open(path string) (*os.File, error) {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return nil, &InputError{Source: path, Err: errors.New("is a directory; name the graph file inside it")}
	}
	f, err := os.Open(path)
	switch {
	case err == nil:
		return f, nil
	case errors.Is(err, fs.ErrNotExist):
		err = fmt.Errorf("%w; give a file, -, grid:SIDE or powerlaw:VERTICES", fs.ErrNotExist)
	default:
		err = fmt.Errorf("%w; check the path and its permissions", withoutPath(err))
	}
	return nil, &InputError{Source: path, Err: err}
}

// Read is graph.Read.
func Read(ctx context.Context, r io.Reader, name string, opts Options) (*csr.Graph, error) {
	if err := opts.check(name); err != nil {
		return nil, err
	}
	return read(ctx, r, newInput(name, opts), newCollector(opts))
}

func read(ctx context.Context, r io.Reader, in *input, c *collector) (_ *csr.Graph, err error) {
	defer func() {
		if err != nil {
			err = cmp.Or(ctx.Err(), err)
		}
	}()
	if err := in.start(ctx, r); err != nil {
		return nil, err
	}
	format := in.opts.Format
	if format == "" {
		format = detectFormat(in)
	}
	if err := readers[format](in, c); err != nil {
		return nil, err
	}
	return c.finish(ctx, in)
}
