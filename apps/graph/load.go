package graph

import (
	"context"
	"io"
	"slices"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/formats"
)

// A Format is a way to write a graph down.
type Format string

// The formats, by the names that --format takes.
const (
	FormatEdges        Format = "edges"     // two names a row, then perhaps a weight
	FormatAdjacency    Format = "adjacency" // a name a row, then those of its neighbours
	FormatCSV          Format = "csv"       // as FormatEdges, but spaces never separate
	FormatDIMACS       Format = "dimacs"
	FormatMatrixMarket Format = "mtx"
	FormatMETIS        Format = "metis"
	FormatMultiline    Format = "multiline" // NetworkX's multi-line adjacency list
	FormatMatrix       Format = "matrix"    // dense, with or without names
	FormatGraphML      Format = "graphml"
	FormatGEXF         Format = "gexf"
	FormatGML          Format = "gml"
	FormatPajek        Format = "pajek"
	FormatDOT          Format = "dot"
	FormatJSON         Format = "json" // node-link
)

// A Header says whether the first row of an edge list names its columns.
type Header string

// The answers, by the names that --header takes.
const (
	HeaderYes Header = "yes"
	HeaderNo  Header = "no"
)

// Options adjusts [Load] and [Read]. The zero value is ready to use.
type Options struct {
	// Directed keeps each arc's direction. An edge that its format defines as
	// undirected gives both arcs. Generated graphs stay undirected.
	Directed bool
	// Weighted keeps the weights, if the input has any. Every edge must then
	// have one, finite and not negative.
	Weighted bool
	// Summed is Weighted for a multigraph. The weights of repeated edges add up, where each has 1 if the input has no
	// weights, and [Graph.Loop] has those of the loops.
	Summed bool

	// Format, Header and Encoding are told from the content and name if empty.
	Format Format
	Header Header
	// Encoding is that of text without a byte-order mark, such as "windows-1251".
	Encoding string
	// Columns, if set, are the headings of the source, the target and perhaps the weight.
	// With HeaderNo they are numbers, counted from 1.
	Columns []string

	// Seed picks the graph that "powerlaw:VERTICES" gives.
	Seed uint64
	// Stdin is what "-" reads. Nil means os.Stdin.
	Stdin io.Reader
	// Warn, if not nil, is told what was merged, dropped or doubtful. It is
	// called a few times at most, on the caller's goroutine.
	Warn func(string)
	// Progress, if not nil, is told often how many bytes of the source are read,
	// on the caller's goroutine. The total is -1 if it is unknown.
	Progress func(read, total int64)
}

func (o Options) lower() formats.Options {
	return formats.Options{
		Directed: o.Directed, Weighted: o.Weighted, Summed: o.Summed, Format: formats.Format(o.Format), Header: formats.Header(o.Header), Encoding: o.Encoding,
		Columns: o.Columns, Seed: o.Seed, Stdin: o.Stdin, Warn: o.Warn, Progress: o.Progress,
	}
}

// Load returns the graph that source names: a file, "-" for standard input,
// "grid:SIDE" or "powerlaw:VERTICES". Once ctx is cancelled, it promptly
// returns ctx.Err().
func Load(ctx context.Context, source string, opts Options) (*Graph, error) {
	return wrap(formats.Load(ctx, source, opts.lower()))
}

// Read returns the graph in r, which messages call name. Once
// ctx is cancelled, it promptly returns ctx.Err(), even if that leaves a call
// of r.Read blocked.
func Read(ctx context.Context, r io.Reader, name string, opts Options) (*Graph, error) {
	return wrap(formats.Read(ctx, r, name, opts.lower()))
}

// ReadAs returns the format that g was read in, which is empty if it was generated. Where the format leaves a choice,
// it also returns the columns of the source, the target and any weight: by their headings, or else counted from 1.
func (g *Graph) ReadAs() (format Format, columns []string) {
	return Format(g.rows.Format), slices.Clone(g.rows.Columns)
}

// Dropped reports whether g's input had directions or weights that [Options] did not ask to keep. The input has
// directions if it gives an edge one way only, without calling it undirected. It has weights if any is other than 1.
func (g *Graph) Dropped() (direction, weights bool) {
	return g.rows.DroppedDirection, g.rows.DroppedWeights
}

// Grid returns the side × side lattice, its vertices named from 0 row by row.
func Grid(side int) (*Graph, error) { return wrap(formats.Grid(context.Background(), side)) }

// PowerLaw returns a connected graph grown by preferential attachment: each
// vertex, named from 0, joins five earlier ones, drawn in proportion to their
// degrees. The same arguments always give the same graph.
func PowerLaw(vertices int, seed uint64) (*Graph, error) {
	return wrap(formats.PowerLaw(context.Background(), vertices, seed))
}

// An InputError says why a source gives no graph, and what to do about it.
// Every error from reading or generating a graph is one, except that of a cancelled context.
type InputError struct {
	Source string
	Line   int // from 1, or 0 if no one line is at fault
	Err    error
}

// Error returns one line of the form "SOURCE:LINE: cause; what to do".
func (e *InputError) Error() string { return (*formats.InputError)(e).Error() }

// Unwrap returns the cause.
func (e *InputError) Unwrap() error { return e.Err }
