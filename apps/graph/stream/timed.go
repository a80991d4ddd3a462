package stream

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/graph/internal/formats"
	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// separators lists those least likely to be part of a name first. A space stands for any run of spaces and tabs.
var separators = []byte{'\t', ';', ',', ' '}

// timedRows reads rows of two names and a time. Its first row decides the separator and the columns.
type timedRows struct {
	alive *expiry
	emit  func(graph.Change) error

	sep            byte // zero before the first row
	width          int  // the most fields that a row may have
	from, to, time int  // columns
	header         string
}

func (t *timedRows) read(line formats.Line) error {
	if t.sep == 0 {
		if err := t.begin(line); err != nil {
			return err
		}
	}
	if string(line.Text) == t.header { // files that were joined repeat it
		return nil
	}
	row, err := t.split(line)
	if err != nil {
		return err
	}
	c, err := changeOf(row, t.from, t.to)
	if err != nil {
		return err
	}
	at, err := parseTime(row.Text(t.time))
	if err != nil {
		return err
	}
	if t.alive.isExpired(at) {
		line.Warn("skipped %s and any later rows like it, which had expired before they came; to apply them, sort the rows by time")
		return nil
	}
	return t.alive.see(c.From, c.To, at, t.emit)
}

// begin reads the layout from the first row.
func (t *timedRows) begin(line formats.Line) error {
	var first formats.Row
	for _, sep := range separators {
		row, err := line.Split(sep)
		if err != nil || row.Len() < 3 {
			continue
		}
		if _, err := parseTime(row.Text(2)); err == nil && row.Len() == 3 {
			t.sep, first = sep, row
			break
		}
		if t.sep == 0 {
			t.sep, first = sep, row
		}
	}
	if t.sep == 0 {
		return fmt.Errorf("%s has too few fields for two names and a time; if it is a title, start it with #", text.Quote(line.Text))
	}
	t.width, t.from, t.to, t.time = 3, 0, 1, 2
	if !isHeader(first) {
		return nil
	}
	t.header = string(line.Text)
	return t.readHeader(line, first)
}

// isHeader reports whether the first row has nothing that could be a time, even a malformed one.
func isHeader(row formats.Row) bool {
	for i := range row.Len() {
		if field := row.Text(i); strings.IndexAny(field, "0123456789+-") == 0 {
			return false
		}
	}
	return true
}

func (t *timedRows) readHeader(line formats.Line, row formats.Row) error {
	h := row.Headings()
	t.width = row.Len()
	if h.Time >= 0 {
		t.time = h.Time
	}
	others := slices.DeleteFunc([]int{0, 1, 2}, func(column int) bool { return column == t.time })
	t.from, t.to = others[0], others[1]
	hasEnds := h.Source >= 0 && h.Target >= 0
	if hasEnds {
		t.from, t.to = h.Source, h.Target
	}
	if t.width == 3 && h.Time < 0 {
		t.time = 0 + 1 + 2 - t.from - t.to // the column that is left
	}
	switch {
	case t.width > 3 && (h.Time < 0 || !hasEnds), t.time == h.Weight:
		return fmt.Errorf("the header %s does not say where the two names and the time are; head their columns source, target and time, or if it is a title, start it with #",
			text.Quote(line.Text))
	case h.Time < 0 && !hasEnds:
		line.Warn("took %s for a header, with the time in its third column")
	}
	return nil
}

// split returns the fields of a row, which has all the columns that are read.
func (t *timedRows) split(line formats.Line) (formats.Row, error) {
	row, err := line.Split(t.sep)
	if t.sep == '\t' && t.width == 3 && (err != nil || row.Len() != 3) { // the tabs are there to align, or an editor has made spaces of some
		row, err = line.Split(' ')
	}
	if err == nil && (row.Len() > t.width || row.Len() <= max(t.from, t.to, t.time)) {
		err = notTimedRow(line)
	}
	return row, err
}

func notTimedRow(line formats.Line) error {
	return fmt.Errorf("%s is not two names and a time; use one separator throughout, put a name that has it in double quotes, "+
		"and head any further columns, with source, target and time among them", text.Quote(line.Text))
}

// maxUnixSeconds is in the year 5138. As milliseconds it is in 1973, so any later time in a smaller unit is above it.
const maxUnixSeconds = 1e11

var (
	decimalSeconds = regexp.MustCompile(`^(\d{1,11})(?:[.,](\d+))?$`)
	floatSeconds   = regexp.MustCompile(`^[-+]?\d+(\.\d+)?([eE][-+]?\d+)?$`)
)

// parseTime reads Unix seconds or RFC 3339.
func parseTime(s string) (time.Time, error) {
	if m := decimalSeconds.FindStringSubmatch(s); m != nil { // exactly, where a float would round
		seconds, _ := strconv.ParseInt(m[1], 10, 64)
		nanoseconds, _ := strconv.ParseInt((m[2] + "000000000")[:9], 10, 64)
		return time.Unix(seconds, nanoseconds), nil
	}
	if floatSeconds.MatchString(s) {
		number, _ := strconv.ParseFloat(s, 64) // one out of range is infinite
		if math.Abs(number) >= maxUnixSeconds {
			return time.Time{}, fmt.Errorf("the time %s is too large for Unix seconds; if it is in milliseconds or a smaller unit, divide the times to give seconds", text.Quote(s))
		}
		seconds, fraction := math.Modf(number)
		return time.Unix(int64(seconds), int64(math.Round(fraction*1e9))), nil
	}
	// RFC 3339 also allows a space for the T, and lower case. strftime and PostgreSQL shorten the offset.
	plain := strings.ToUpper(strings.Replace(s, " ", "T", 1))
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05Z0700", "2006-01-02T15:04:05Z07"} {
		if at, err := time.Parse(layout, plain); err == nil {
			return at, nil
		}
	}
	return time.Time{}, fmt.Errorf("%s is not a time; write Unix seconds, or RFC 3339 with its zone, as in 2026-01-02T15:04:05Z", text.Quote(s))
}
