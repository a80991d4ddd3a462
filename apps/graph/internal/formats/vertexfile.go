package formats

import (
	"context"
	"os"
	"strings"
)

// readVertexFile declares the vertices of a Graphalytics graph, if source is its
// NAME.e. They are in NAME.v, one a line, and either file may be gzipped.
func readVertexFile(ctx context.Context, source string, opts Options, out *collector) error {
	stem, ok := strings.CutSuffix(strings.TrimSuffix(source, ".gz"), ".e")
	if !ok || opts.Format != "" && opts.Format != FormatEdges {
		return nil
	}
	opts.Progress = nil // it follows the edges, which are the bulk
	for _, path := range []string{stem + ".v", stem + ".v.gz"} {
		if _, err := os.Stat(path); !os.IsNotExist(err) {
			return readVertices(ctx, newInput(path, opts), out)
		}
	}
	newInput(source, opts).warnf(0, "no .v file is beside it, so any vertex without edges is missing")
	return nil
}

func readVertices(ctx context.Context, in *input, out *collector) error {
	f, err := await(ctx, func() (*os.File, error) { return open(in.name) })
	if err != nil {
		return err
	}
	defer f.Close()
	if err := in.start(ctx, f); err != nil {
		return err
	}
	var row []field
	err = in.eachRow(func(line []byte) (err error) {
		// Any further fields are the vertex's properties.
		if row, err = blanks.split(row[:0], line); err != nil || len(row) == 0 {
			return err
		}
		if err := row[0].checkName(blanks); err != nil {
			return err
		}
		_, err = out.vertex(row[0].text)
		return err
	})
	out.vertexFile = in.name
	return err
}
