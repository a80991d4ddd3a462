// Package render writes the command's tables, JSON, result files and progress. Users' text stays text in each.
package render

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// An Output is a command's standard output. After one write fails all do, so only a
// loop, which should stop, needs to check.
type Output struct {
	*bufio.Writer
	JSON    bool
	Encoder *json.Encoder
}

// NewOutput returns one that writes to w.
func NewOutput(w io.Writer, asJSON bool) *Output {
	buffer := bufio.NewWriterSize(w, 64<<10)
	return &Output{buffer, asJSON, NewJSON(buffer)}
}

// Finish flushes the output of a command that ended with err. A reader that has had
// enough, as head does, is no failure.
func (o *Output) Finish(err error) error {
	flushErr := o.Flush()
	switch {
	case !errors.Is(flushErr, syscall.EPIPE):
		return cmp.Or(err, flushErr)
	case errors.Is(err, syscall.EPIPE):
		return nil
	}
	return err
}

// Linef prints one line of text.
func (o *Output) Linef(format string, args ...any) { fmt.Fprintf(o, format+"\n", args...) }

// Report prints a result: record as JSON, or else the sentence.
func (o *Output) Report(record any, format string, args ...any) error {
	if o.JSON {
		return o.Encoder.Encode(record)
	}
	o.Linef(format, args...)
	return nil
}

// A Listing says how to print a sequence of T: as a table, or as lines of JSON.
type Listing[T any] struct {
	Header []string
	Cells  func(T) []string
	Record func(T) any
}

// Print prints all, up to the first error.
func (l Listing[T]) Print(o *Output, all iter.Seq2[T, error]) error {
	if o.JSON {
		return Each(all, func(v T) error { return o.Encoder.Encode(l.Record(v)) })
	}
	t := NewTable(o, "", l.Header...)
	err := Each(all, func(v T) error { return t.Row(l.Cells(v)...) })
	return cmp.Or(err, t.Flush())
}

// PrintArray is Print, with the JSON as one array.
func (l Listing[T]) PrintArray(o *Output, all iter.Seq2[T, error]) error {
	if !o.JSON {
		return l.Print(o, all)
	}
	w, separator := inertJSON{o}, ""
	fmt.Fprint(w, "[")
	err := Each(all, func(v T) error {
		element, err := json.Marshal(l.Record(v))
		if err == nil {
			_, err = fmt.Fprintf(w, "%s%s", separator, element)
		}
		separator = ","
		return err
	})
	if err == nil { // a list that was cut short must not parse
		fmt.Fprintln(w, "]")
	}
	return err
}

// Each visits all, up to the first error.
func Each[T any](all iter.Seq2[T, error], visit func(T) error) error {
	for v, err := range all {
		if err == nil {
			err = visit(v)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Infallible yields the elements of a slice as a stream would.
func Infallible[T any](all []T) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for _, v := range all {
			if !yield(v, nil) {
				return
			}
		}
	}
}

// ValueCell shows a whole value in a table.
func ValueCell(value []byte) string {
	if value == nil {
		return "(absent)"
	}
	return text.Printable(string(value))
}

// NumbersCell shows a list of numbers in a table.
func NumbersCell(numbers []int) string {
	parts := make([]string, len(numbers))
	for i, n := range numbers {
		parts[i] = strconv.Itoa(n)
	}
	return cmp.Or(strings.Join(parts, ","), "-")
}

var plainWord = regexp.MustCompile(`^[\w./:@+,=-]+$`)

// ShellWord quotes s, if a shell would need that.
func ShellWord(s string) string {
	if s = text.Printable(s); plainWord.MatchString(s) {
		return s
	}
	return fmt.Sprintf("'%s'", strings.ReplaceAll(s, "'", `'\''`))
}

// Milliseconds returns d as JSON has it.
func Milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }

// Brief rounds d to about three figures.
func Brief(d time.Duration) time.Duration {
	unit := time.Microsecond
	for d.Abs() >= 1000*unit && unit < time.Second {
		unit *= 10
	}
	return d.Round(unit)
}
