package main

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"syscall"

	"github.com/mulligan-kv/mulligan/internal/text"
)

// An output is a command's standard output. After one write fails all do, so only a
// loop, which should stop, needs to check.
type output struct {
	*bufio.Writer
	json    bool
	encoder *json.Encoder
}

func newOutput(w io.Writer, asJSON bool) *output {
	buffer := bufio.NewWriterSize(w, 64<<10)
	return &output{buffer, asJSON, newJSON(buffer)}
}

// finish flushes the output of a command that ended with err. A reader that has had
// enough, as head does, is no failure.
func (o *output) finish(err error) error {
	flushErr := o.Flush()
	switch {
	case !errors.Is(flushErr, syscall.EPIPE):
		return cmp.Or(err, flushErr)
	case errors.Is(err, syscall.EPIPE):
		return nil
	}
	return err
}

// linef prints one line of text.
func (o *output) linef(format string, args ...any) { fmt.Fprintf(o, format+"\n", args...) }

// report prints a result: record as JSON, or else the sentence.
func (o *output) report(record any, format string, args ...any) error {
	if o.json {
		return o.encoder.Encode(record)
	}
	o.linef(format, args...)
	return nil
}

// A listing says how to print a sequence of T: as a table, or as lines of JSON.
type listing[T any] struct {
	header []string
	cells  func(T) []string
	record func(T) any
}

func (l listing[T]) print(o *output, all iter.Seq2[T, error]) error {
	if o.json {
		return each(all, func(v T) error { return o.encoder.Encode(l.record(v)) })
	}
	t := newTable(o, "", l.header...)
	err := each(all, func(v T) error { return t.row(l.cells(v)...) })
	return cmp.Or(err, t.flush())
}

// printArray is print, with the JSON as one array.
func (l listing[T]) printArray(o *output, all iter.Seq2[T, error]) error {
	if !o.json {
		return l.print(o, all)
	}
	w, separator := inertJSON{o}, ""
	fmt.Fprint(w, "[")
	err := each(all, func(v T) error {
		element, err := json.Marshal(l.record(v))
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

// each visits all, up to the first error.
func each[T any](all iter.Seq2[T, error], visit func(T) error) error {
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

// infallible yields the elements of a slice as a stream would.
func infallible[T any](all []T) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for _, v := range all {
			if !yield(v, nil) {
				return
			}
		}
	}
}

// valueCell shows a whole value in a table.
func valueCell(value []byte) string {
	if value == nil {
		return "(absent)"
	}
	return text.Printable(string(value))
}

// count returns, for example, "1 key" or "2 keys".
func count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
