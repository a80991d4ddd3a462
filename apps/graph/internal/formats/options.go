package formats

import (
	"fmt"
	"io"

	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// A Format is a way to write a graph down.
type Format string

// The formats, by the names that --format takes.
const (
	FormatEdges        Format = "edges"
	FormatAdjacency    Format = "adjacency"
	FormatCSV          Format = "csv"
	FormatDIMACS       Format = "dimacs"
	FormatMatrixMarket Format = "mtx"
	FormatMETIS        Format = "metis"
	FormatMultiline    Format = "multiline"
	FormatMatrix       Format = "matrix"
	FormatGraphML      Format = "graphml"
	FormatGEXF         Format = "gexf"
	FormatGML          Format = "gml"
	FormatPajek        Format = "pajek"
	FormatDOT          Format = "dot"
	FormatJSON         Format = "json"
)

var readers = map[Format]func(*input, *collector) error{
	FormatEdges:        readEdgeList,
	FormatAdjacency:    readAdjacency,
	FormatCSV:          readEdgeList,
	FormatDIMACS:       readDIMACS,
	FormatMatrixMarket: readMatrixMarket,
	FormatMETIS:        readMETIS,
	FormatMultiline:    readMultiline,
	FormatMatrix:       readDense,
	FormatGraphML:      readGraphML,
	FormatGEXF:         readGEXF,
	FormatGML:          readGML,
	FormatPajek:        readPajek,
	FormatDOT:          readDOT,
	FormatJSON:         readJSON,
}

// A Header says whether the first row of an edge list names its columns.
type Header string

// The answers, by the names that --header takes.
const (
	HeaderYes Header = "yes"
	HeaderNo  Header = "no"
)

// Options is graph.Options.
type Options struct {
	Directed, Weighted bool
	Summed             bool
	Format             Format
	Header             Header
	Encoding           string
	Columns            []string
	Seed               uint64
	Stdin              io.Reader
	Warn               func(string)
	Progress           func(read, total int64)

	live bool // the source may arrive slowly, so nothing waits for more than its next line
}

func (o Options) check(source string) error {
	var err error
	switch {
	case o.Format != "" && readers[o.Format] == nil:
		err = fmt.Errorf("there is no --format %s; choose from edges, adjacency, csv, dimacs, mtx, metis, multiline, matrix, graphml, gexf, gml, pajek, dot, json", text.Quote(o.Format))
	case o.Header != "" && o.Header != HeaderYes && o.Header != HeaderNo:
		err = fmt.Errorf("there is no --header %s; say yes or no", text.Quote(o.Header))
	case o.Encoding != "" && !text.KnownEncoding(o.Encoding):
		err = fmt.Errorf("there is no --encoding %s; try one such as utf-8, windows-1251 or shift_jis", text.Quote(o.Encoding))
	case len(o.Columns) == 1 || len(o.Columns) > 3:
		err = fmt.Errorf("--columns names %s; give SOURCE,TARGET or SOURCE,TARGET,WEIGHT", text.Count(len(o.Columns), "column"))
	case len(o.Columns) > 0 && o.Header == HeaderNo && columnNumbers(o.Columns) == nil:
		err = fmt.Errorf("--columns needs a header; leave out --header %s, or count the columns from 1", o.Header)
	default:
		return nil
	}
	return &InputError{Source: source, Err: err}
}

// The limits on input. Each is checked before memory is spent past it.
const (
	MaxVertices  = 25_000_000
	MaxEdges     = 100_000_000 // counted before repeats merge
	MaxLineBytes = 1 << 20     // of a line that holds one edge, and of a name
	MaxRowBytes  = 128 << 20   // of one that holds all of a vertex's
	MaxIdleBytes = 256 << 20   // once unpacked, with no vertex or edge among them
	MaxNesting   = 100
	MaxNameBytes = 1 << 30 // of all distinct names together

	MaxGridSide         = 5_000
	MaxPowerLawVertices = 10_000_000
)
