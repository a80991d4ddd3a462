package formats

import (
	"context"
	"errors"
	"os"
	"regexp"
	"strings"
)

// readVertexFile declares the vertices of a Graphalytics graph, if source is its NAME.e or its NAME.v, and returns the
// file of the edges. The vertices are in NAME.v, one a line, and either file may be compressed.
func readVertexFile(ctx context.Context, source string, opts Options, out *collector) (edges string, _ error) {
	named := graphalytics.FindStringSubmatch(source)
	if named == nil || opts.Format != "" && opts.Format != FormatEdges {
		return source, nil
	}
	edges, vertices := source, beside(named[1], "v")
	if strings.EqualFold(named[2], "v") {
		if edges, vertices = beside(named[1], "e"), source; edges == "" && beside(named[1], "v") != "" {
			return "", &InputError{Source: source, Err: errors.New("a list of vertices, with no .e file of edges beside it; name that, or use --format edges")}
		}
	} else if vertices == "" {
		newInput(source, opts).warnf(0, "no .v file is beside it, so any vertex without edges is missing")
		return source, nil
	}
	f, err := await(ctx, func() (*os.File, error) { return open(vertices) })
	if err != nil {
		return "", err
	}
	defer f.Close()
	opts.Progress = nil // it follows the edges, which are the bulk
	err = unpacker{ctx, opts, out, func(in *input) error { return listVertices(in, out) }}.unpack(vertices, f)
	out.vertexFile = vertices
	return edges, err
}

var graphalytics = regexp.MustCompile(`(?i)^(.*\.)([ve])(\.(gz|bz2|xz|zst))?$`)

// beside returns the path that has this stem and letter, or nothing.
func beside(stem, letter string) string {
	for _, packed := range []string{"", ".gz", ".bz2", ".xz", ".zst"} {
		for _, ending := range []string{letter + packed, strings.ToUpper(letter + packed)} {
			if _, err := os.Stat(stem + ending); !os.IsNotExist(err) {
				return stem + ending
			}
		}
	}
	return ""
}

func listVertices(in *input, out *collector) error {
	if in.lines == nil || out.names == nil {
		return in.errorAt(0, errors.New("not a list of vertices for an edge list; move it away, or choose a --format"))
	}
	var row []field
	return in.eachRow(func(line []byte) (err error) {
		// Any further fields are the vertex's properties.
		if row, err = blanks.split(row[:0], line); err != nil || len(row) == 0 {
			return err
		}
		if err := row[0].checkName(blanks); err != nil {
			return err
		}
		_, err = out.vertex(wholeNumber(row[0].text))
		return err
	})
}
