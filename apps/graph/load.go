package graph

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
)

// Load returns the graph that source names: a file, "-" for standard input,
// "grid:SIDE" or "powerlaw:VERTICES". Once ctx is cancelled, it promptly
// returns ctx.Err().
func Load(ctx context.Context, source string, opts Options) (*Graph, error) {
	if err := opts.check(source); err != nil {
		return nil, err
	}
	if size, ok := strings.CutPrefix(source, "grid:"); ok {
		side, err := strconv.Atoi(size)
		if err != nil {
			return nil, badGrid(source)
		}
		return grid(ctx, side)
	}
	if size, ok := strings.CutPrefix(source, "powerlaw:"); ok {
		vertices, err := strconv.Atoi(size)
		if err != nil {
			return nil, badPowerLaw(source)
		}
		return powerLaw(ctx, vertices, opts.Seed)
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
	g, err := read(ctx, f, newInput(source, opts), c)
	if err != nil {
		return nil, cmp.Or(ctx.Err(), err)
	}
	return g, nil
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

// Read returns the graph in r, which messages call name. Once
// ctx is cancelled, it promptly returns ctx.Err(), even if that leaves a call
// of r.Read blocked.
func Read(ctx context.Context, r io.Reader, name string, opts Options) (*Graph, error) {
	if err := opts.check(name); err != nil {
		return nil, err
	}
	g, err := read(ctx, r, newInput(name, opts), newCollector(opts))
	if err != nil {
		return nil, cmp.Or(ctx.Err(), err)
	}
	return g, nil
}

func read(ctx context.Context, r io.Reader, in *input, c *collector) (*Graph, error) {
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
