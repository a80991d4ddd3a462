package main

import (
	"bufio"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// A cell is a vertex's value: a number, a name, or, if zero, null.
type cell struct {
	text   string
	isName bool
}

func numberCell(n float64) cell { return cell{text: strconv.FormatFloat(n, 'f', -1, 64)} }

func (c cell) MarshalJSON() ([]byte, error) {
	switch {
	case c.isName:
		return json.Marshal(c.text)
	case c.text == "":
		return []byte("null"), nil
	}
	return []byte(c.text), nil
}

// A rowWriter writes a result in one format.
type rowWriter func(io.Writer, iter.Seq2[string, cell]) error

func rowWriterFor(path string) (rowWriter, error) {
	switch strings.ToLower(filepath.Ext(path)) {
	case ".jsonl":
		return writeJSONLines, nil
	case ".csv":
		return writeCSV, nil
	}
	return nil, usagef("--out %s: the name must end in .jsonl or .csv", path)
}

func writeJSONLines(w io.Writer, rows iter.Seq2[string, cell]) error {
	type line struct {
		Vertex string `json:"vertex"`
		Value  cell   `json:"value"`
	}
	encoder := newJSON(w)
	for vertex, value := range rows {
		if err := encoder.Encode(line{vertex, value}); err != nil {
			return err
		}
	}
	return nil
}

func writeCSV(w io.Writer, rows iter.Seq2[string, cell]) error {
	table := csv.NewWriter(w)
	_ = table.Write([]string{"vertex", "value"}) // Error reports it
	for vertex, value := range rows {
		if value.isName {
			value.text = inert(value.text)
		}
		_ = table.Write([]string{inert(vertex), value.text})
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

// An outFile is a file that replaces the one at its path only once it is whole.
// Opening it early finds a bad path before any work is spent.
type outFile struct {
	*bufio.Writer
	file *os.File
	path string // empty if file is not a stand-in
}

func createOutFile(flag, path string) (*outFile, error) {
	f := &outFile{}
	var err error
	if info, statErr := os.Stat(path); statErr == nil && !info.Mode().IsRegular() {
		f.file, err = os.OpenFile(path, os.O_WRONLY, 0) // a pipe or a device; a folder fails
	} else {
		f.path = path
		f.file, err = os.OpenFile(fmt.Sprintf("%s.%d.partial", path, os.Getpid()), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o666)
	}
	if cause, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, usagef("--%s %s: %w", flag, path, cause.Err)
	}
	f.Writer = bufio.NewWriter(f.file)
	return f, nil
}

// keep puts the file in its place.
func (f *outFile) keep() error {
	if err := errors.Join(f.Flush(), f.file.Close()); err != nil || f.path == "" {
		return err
	}
	return os.Rename(f.file.Name(), f.path)
}

// discard cleans up, unless the file was kept.
func (f *outFile) discard() {
	_ = f.file.Close()
	if f.path != "" {
		_ = os.Remove(f.file.Name())
	}
}
