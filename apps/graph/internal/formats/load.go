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
	"github.com/mulligan-kv/mulligan/internal/base/text"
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

	c := newCollector(opts)
	source, err := readVertexFile(ctx, source, opts, c)
	if err != nil {
		return nil, cmp.Or(ctx.Err(), err)
	}
	// Opening a named pipe blocks until it has a writer.
	f, err := await(ctx, func() (*os.File, error) { return open(source) })
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return read(ctx, f, source, opts, c)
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
	return read(ctx, r, name, opts, newCollector(opts))
}

func read(ctx context.Context, r io.Reader, name string, opts Options, c *collector) (_ *csr.Graph, err error) {
	defer func() {
		if err != nil {
			err = cmp.Or(ctx.Err(), err)
		}
	}()
	var graph *input
	var format Format
	err = unpacker{ctx, opts, c, func(in *input) (err error) {
		switch member := in.name != name; {
		case member && in.extension() == ".v":
			return listVertices(in, c)
		case graph != nil && format == FormatMatrixMarket && strings.HasPrefix(in.name, strings.TrimSuffix(graph.name, ".mtx")+"_"):
			return nil // SuiteSparse's notes on the matrix
		case graph != nil:
			return &InputError{Source: name, Err: fmt.Errorf("both %s and %s could be the graph; unpack the archive, and name one",
				text.Quote(strings.TrimPrefix(graph.name, name+"/")), text.Quote(strings.TrimPrefix(in.name, name+"/")))}
		}
		if in.exported {
			graph, format = in, FormatEdges
			return readExport(in, c)
		}
		if graph, format = in, cmp.Or(in.document, opts.Format); format == "" {
			if format, err = detectFormat(in); err != nil {
				return err
			}
		}
		return readers[format](in, c)
	}}.unpack(name, r)
	if err != nil {
		return nil, err
	} else if graph == nil {
		return nil, &InputError{Source: name, Err: errors.New("the archive holds no graph; unpack it, and name the file")}
	}
	g, err := c.finish(ctx, graph, format)
	if err == nil {
		g.Format, g.Columns = string(format), c.columns
	}
	return g, err
}
