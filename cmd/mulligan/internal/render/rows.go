package render

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"io"
	"iter"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
)

// A Cell is a vertex's value: a number, a name, or, if zero, null.
type Cell struct {
	Text   string
	IsName bool
}

// NumberCell returns the cell that holds n.
func NumberCell(n float64) Cell { return Cell{Text: strconv.FormatFloat(n, 'f', -1, 64)} }

// JSONCell returns the cell that holds a value which is given as JSON. A string is taken for a name.
func JSONCell(value json.RawMessage) Cell {
	var decoded any
	_ = json.Unmarshal(value, &decoded) // what is not JSON stays nil
	switch decoded := decoded.(type) {
	case nil:
		return Cell{}
	case string:
		return Cell{Text: decoded, IsName: true}
	case float64:
		if bytes.ContainsAny(value, "eE") { // otherwise it is kept as it is, since a float would round a large integer
			return NumberCell(decoded)
		}
	}
	return Cell{Text: string(value)}
}

// MarshalJSON implements json.Marshaler.
func (c Cell) MarshalJSON() ([]byte, error) {
	switch {
	case c.IsName:
		return json.Marshal(c.Text)
	case c.Text == "":
		return []byte("null"), nil
	}
	return []byte(c.Text), nil
}

// A RowWriter writes a result in one format, perhaps with the graph that it is of.
type RowWriter func(io.Writer, *graph.Graph, iter.Seq2[string, Cell]) error

// RowWriterFor picks the format by path's extension.
func RowWriterFor(path string, graphless bool) (RowWriter, error) {
	switch extension := strings.ToLower(filepath.Ext(path)); {
	case extension == ".jsonl" || path == Stdout:
		return writeJSONLines, nil
	case extension == ".csv":
		return writeCSV, nil
	case graphless:
		return nil, usage.Errorf("--out %s: without a graph, the name must end in .jsonl or .csv", path)
	case extension == ".graphml":
		return graphML.write, nil
	case extension == ".gexf":
		return gexf.write, nil
	}
	return nil, usage.Errorf("--out %s: the name must end in .jsonl, .csv, .graphml or .gexf", path)
}

func writeJSONLines(w io.Writer, _ *graph.Graph, rows iter.Seq2[string, Cell]) error {
	type line struct {
		Vertex string `json:"vertex"`
		Value  Cell   `json:"value"`
	}
	encoder := NewJSON(w)
	for vertex, value := range rows {
		if err := encoder.Encode(line{vertex, value}); err != nil {
			return err
		}
	}
	return nil
}

func writeCSV(w io.Writer, _ *graph.Graph, rows iter.Seq2[string, Cell]) error {
	table := csv.NewWriter(w)
	_ = table.Write([]string{"vertex", "value"}) // Error reports it
	for vertex, value := range rows {
		if value.IsName {
			value.Text = inert(value.Text)
		}
		_ = table.Write([]string{inert(vertex), value.Text})
	}
	table.Flush()
	return table.Error()
}

// inert keeps a spreadsheet from running name as a formula, with the apostrophe
// that marks text. A name's own leading apostrophe gets one too, so that dropping
// the first always gives the name back.
func inert(name string) string {
	if trimmed := strings.TrimLeft(name, " "); trimmed != "" && strings.ContainsRune("=+-@\t\r\n'", rune(trimmed[0])) {
		return "'" + name
	}
	return name
}
