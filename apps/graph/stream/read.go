package stream

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/graph/internal/formats"
	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// A Source calls emit with each change of a stream in turn, and returns nil at the stream's end.
// It returns an error promptly once emit has returned one, or ctx has ended.
type Source func(ctx context.Context, emit func(graph.Change) error) error

// Options says how text is read. With the zero value, each line is "+ U V", "+ U V WEIGHT" or "- U V".
type Options struct {
	// Expire, if positive, has each line read as two names and a time. Such a row adds its edge with a weight of 1, unless the
	// stream has done so already. The edge is removed once its latest time is at least Expire before the latest time of any row.
	// So a row out of order counts at its own time, and one that has expired when it arrives is skipped with a warning.
	// Only edges that this stream has seen expire. Memory follows the edges that are alive, not the rows.
	Expire time.Duration
	// Directed has U V and V U expire as different edges.
	Directed bool
	// Encoding is that of text without a byte-order mark, such as "windows-1251". If empty, it is told from the content.
	Encoding string
	// Warn, if not nil, is told what was skipped or doubtful. It is called a few times at most, on the source's goroutine.
	Warn func(string)
}

// File is [Read] for a file or a named pipe, which it opens when the source is called.
func File(path string, opts Options) Source {
	return func(ctx context.Context, emit func(graph.Change) error) error {
		f, err := formats.OpenStream(ctx, path)
		if err != nil {
			return publish(err)
		}
		defer f.Close()
		return Read(f, path, opts)(ctx, emit)
	}
}

// Read returns the changes in r, which messages call name. The text may be packed and encoded as a graph's file may.
// Each change is emitted as soon as its line has arrived. A bad line ends the stream with a [*graph.InputError].
// If the source's context ends, a call of r.Read may be left blocked.
func Read(r io.Reader, name string, opts Options) Source {
	return func(ctx context.Context, emit func(graph.Change) error) error {
		var emitErr error // is no fault of the line that was being read
		emitNoting := func(c graph.Change) error {
			emitErr = emit(c)
			return emitErr
		}
		read := func(line formats.Line) error {
			c, err := parseChange(line)
			if err != nil {
				return err
			}
			return emitNoting(c)
		}
		if opts.Expire > 0 {
			rows := &timedRows{alive: newExpiry(opts.Expire, opts.Directed), emit: emitNoting}
			read = rows.read
		}
		err := formats.EachLine(ctx, r, name, formats.Options{Encoding: opts.Encoding, Warn: opts.Warn}, read)
		if emitErr != nil {
			return emitErr
		}
		return publish(err)
	}
}

// publish gives an error of the text its public type.
func publish(err error) error {
	if bad, ok := errors.AsType[*formats.InputError](err); ok {
		return (*graph.InputError)(bad)
	}
	return err
}

// parseChange reads a line of "+ U V [WEIGHT]" or "- U V".
func parseChange(line formats.Line) (graph.Change, error) {
	row, err := splitChange(line)
	if err != nil {
		return graph.Change{}, err
	}
	sign := row.Text(0)
	switch {
	case sign != "+" && sign != "-":
		return graph.Change{}, fmt.Errorf(`%s is not a change; write "+ U V", "+ U V WEIGHT" or "- U V", or for rows of two names and a time, use --expire`,
			text.Quote(line.Text))
	case row.Len() < 3:
		return graph.Change{}, fmt.Errorf("%s does not name two vertices; name both, and put a name that starts with # or %% in double quotes", text.Quote(line.Text))
	case row.Len() > 4 || sign == "-" && row.Len() > 3:
		return graph.Change{}, fmt.Errorf("%s has too many fields; put a name with spaces in double quotes, and give a weight only after +", text.Quote(line.Text))
	}
	c, err := changeOf(row, 1, 2)
	if err != nil {
		return c, err
	}
	if sign == "-" {
		c.Weight, c.Remove = 0, true
	}
	if row.Len() == 4 {
		c.Weight, err = row.Weight(3)
	}
	return c, err
}

// splitChange cuts a line at the separator that follows its sign.
func splitChange(line formats.Line) (formats.Row, error) {
	for _, sep := range separators {
		row, err := line.Split(sep)
		signed := err == nil && len(row.Text(0)) == 1
		switch {
		case !signed:
		case sep != '\t':
			return row, nil
		case row.Len() >= 3 && row.Text(1) != "" && row.Text(2) != "": // otherwise the tabs are there to align
			return row, checkTabs(line, row)
		}
	}
	return line.Split(' ')
}

// checkTabs refuses a line that is one change if only its tabs separate, and another if its spaces do too.
func checkTabs(line formats.Line, byTabs formats.Row) error {
	byBlanks, err := line.Split(' ')
	if err != nil || byTabs.Text(0) != "+" || byTabs.Len() != 3 || byBlanks.Len() != 4 {
		return nil
	}
	if _, err := byBlanks.Weight(3); err != nil {
		return nil
	}
	return fmt.Errorf("%s may end in a name or in a weight; put a name with spaces in double quotes, or a tab before the weight", text.Quote(line.Text))
}

// changeOf returns the addition of a plain edge between the vertices in two columns.
func changeOf(row formats.Row, fromColumn, toColumn int) (graph.Change, error) {
	from, err := row.Name(fromColumn)
	if err != nil {
		return graph.Change{}, err
	}
	to, err := row.Name(toColumn)
	if err != nil {
		return graph.Change{}, err
	}
	c := graph.Change{From: from, To: to, Weight: 1}
	return c, c.Check()
}
