package graph

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strconv"
	"strings"
)

// Options adjusts [Load] and [Read]. The zero value is ready to use.
type Options struct {
	// Seed picks the graph that "powerlaw:VERTICES" gives.
	Seed uint64
	// Stdin is what "-" reads. Nil means os.Stdin.
	Stdin io.Reader
	// Warn, if not nil, is told what was merged, dropped or doubtful. It is
	// called a few times at most, on the caller's goroutine.
	Warn func(string)
}

// Load returns the graph that source names: a file, "-" for standard input,
// "grid:SIDE" or "powerlaw:VERTICES". Once ctx is cancelled, it promptly
// returns ctx.Err().
func Load(ctx context.Context, source string, opts Options) (*Graph, error) {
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
	return Read(ctx, f, source, opts)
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

// Read returns the graph of the edge list in r, which messages call name. Once
// ctx is cancelled, it promptly returns ctx.Err(), even if that leaves a call
// of r.Read blocked.
func Read(ctx context.Context, r io.Reader, name string, opts Options) (*Graph, error) {
	in := &input{name: name, warn: opts.Warn}
	g, err := read(ctx, r, in)
	if err != nil && ctx.Err() != nil {
		return nil, ctx.Err()
	}
	return g, err
}

func read(ctx context.Context, r io.Reader, in *input) (*Graph, error) {
	if err := in.start(ctx, r); err != nil {
		return nil, err
	}
	c := &collector{names: newNameTable()}
	if err := readEdgeList(in, c); err != nil {
		return nil, err
	}
	return c.finish(ctx, in)
}

// A collector gathers named edges, whatever format they came in.
type collector struct {
	names *nameTable
	edges []edge
	loops int
}

func (c *collector) add(from, to []byte) (e edge, err error) {
	if len(c.edges)+c.loops == MaxEdges {
		return e, fmt.Errorf("more than %d edges; use a smaller graph", MaxEdges)
	}
	if e.u, err = c.names.intern(from); err != nil {
		return e, err
	}
	if e.v, err = c.names.intern(to); err != nil {
		return e, err
	}
	if e.u == e.v {
		c.loops++
	} else {
		c.edges = append(c.edges, e)
	}
	return e, nil
}

// finish returns the graph and warns of how it differs from the input. The
// collector cannot be used again.
func (c *collector) finish(ctx context.Context, in *input) (*Graph, error) {
	if a, b := c.names.twins(); a != nil {
		in.warnf(0, "%+.40q and %+.40q look alike but are different vertices", a, b)
	}
	names, listed := c.names.nameList, len(c.edges)
	c.names = nil // lets the table go before the graph is allocated
	if err := names.sortNumeric(ctx, c.edges); err != nil {
		return nil, err
	}
	g, err := build(ctx, names.len(), c.edges)
	if err != nil {
		return nil, err
	}
	g.names = &names
	if merged := listed - g.Edges(); merged > 0 {
		in.warnf(0, "merged %s", count(merged, "repeated or reverse edge"))
	}
	if c.loops > 0 {
		in.warnf(0, "dropped %s, keeping every vertex", count(c.loops, "loop"))
	}
	return g, nil
}
