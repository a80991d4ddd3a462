package graph

import (
	"fmt"
	"io"

	"github.com/mulligan-kv/mulligan/internal/text"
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
)

var readers = map[Format]func(*input, *collector) error{
	FormatEdges:        readEdgeList,
	FormatAdjacency:    readAdjacency,
	FormatCSV:          readEdgeList,
	FormatDIMACS:       readDIMACS,
	FormatMatrixMarket: readMatrixMarket,
	FormatMETIS:        readMETIS,
}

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

	// Format, Header and Encoding are told from the content and name if empty.
	Format Format
	Header Header
	// Encoding is that of text without a byte-order mark, such as "windows-1251".
	Encoding string
	// Columns, if set, are the headings of the source, the target and perhaps the weight.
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

func (o Options) check(source string) error {
	var err error
	switch {
	case o.Format != "" && readers[o.Format] == nil:
		err = fmt.Errorf("there is no --format %s; choose from edges, adjacency, csv, dimacs, mtx, metis", text.Quote(o.Format))
	case o.Header != "" && o.Header != HeaderYes && o.Header != HeaderNo:
		err = fmt.Errorf("there is no --header %s; say yes or no", text.Quote(o.Header))
	case o.Encoding != "" && !text.KnownEncoding(o.Encoding):
		err = fmt.Errorf("there is no --encoding %s; try one such as utf-8, windows-1251 or shift_jis", text.Quote(o.Encoding))
	case len(o.Columns) == 1 || len(o.Columns) > 3:
		err = fmt.Errorf("--columns names %s; give SOURCE,TARGET or SOURCE,TARGET,WEIGHT", count(len(o.Columns), "column"))
	case len(o.Columns) > 0 && o.Header == HeaderNo:
		err = fmt.Errorf("--columns needs a header; leave out --header %s", o.Header)
	default:
		return nil
	}
	return &InputError{Source: source, Err: err}
}
