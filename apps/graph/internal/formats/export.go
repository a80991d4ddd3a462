package formats

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// An export is an edge list that reads back exactly, whatever its names are:
//
//	# Mulligan edge list: undirected
//	ann bob 1
//	"New York" "\x3dSUM(A1)" 2.5
//
// An ordinary edge list cannot promise that: its first row may pass for a header, its weights for times, and the name 7.0 for 7.
// So the banner turns all guessing off. Other programs take the banner for a comment.
const exportBanner = "# Mulligan edge list: "

// bareName matches the names that mean nothing else to a terminal, a spreadsheet or a reader of edge lists.
var bareName = regexp.MustCompile(`^(-\d+|[\pL\pN_][\pL\pM\pN_./:@+-]*)$`)

// ExportBanner returns the first line of an export.
func ExportBanner(directed bool) string {
	if directed {
		return exportBanner + "directed\n"
	}
	return exportBanner + "undirected\n"
}

// ExportLine returns the line of an export for one edge.
func ExportLine(from, to string, weight float64) string {
	return exportName(from) + " " + exportName(to) + " " + strconv.FormatFloat(weight, 'g', -1, 64) + "\n"
}

// exportName returns name bare, or else as a Go string literal. A character that begins a formula is escaped wherever
// a spreadsheet might begin a cell with it.
func exportName(name string) string {
	if bareName.MatchString(name) {
		return name
	}
	var literal strings.Builder
	var previous rune
	for _, r := range strconv.Quote(name) {
		inWord := unicode.IsLetter(previous) || unicode.IsDigit(previous)
		switch {
		case strings.ContainsRune("=+-@", r) && !inWord:
			fmt.Fprintf(&literal, `\x%02x`, r)
		case r == utf8.RuneError: // as it is, it would pass for damage to the file
			literal.WriteString(`\ufffd`)
		default:
			literal.WriteRune(r)
		}
		previous = r
	}
	return literal.String()
}

func readExport(in *input, out *collector) error {
	direction := bothWays
	switch kind := string(bytes.TrimSpace(in.sample[0][len(exportBanner):])); kind {
	case "directed":
		direction = oneWay
	case "undirected":
	default:
		return in.errorAt(1, fmt.Errorf("the banner ends in %s; end it in directed or undirected, or remove it", text.Quote(kind)))
	}
	if len(in.opts.Columns) > 0 || in.opts.Header == HeaderYes || in.opts.Format != "" && in.opts.Format != FormatEdges {
		return in.errorAt(1, errors.New("the banner says how the file is read; leave out --format, --header and --columns, or remove the banner"))
	}
	out.columns = []string{"1", "2", "3"}
	return in.eachRow(func(line []byte) error {
		if len(line) > MaxLineBytes {
			return errLongLine
		}
		from, rest := cutExportName(line)
		to, rest := cutExportName(rest)
		weight := bytes.TrimSpace(rest)
		if len(from) == 0 || len(to) == 0 || len(weight) == 0 {
			return fmt.Errorf("%s is not two names and a weight, as the banner promises; correct it, or remove the banner", text.Quote(line))
		}
		return out.addNamed(from, to, weight, direction)
	})
}

// cutExportName returns the first name in line and what follows it, or nil if there is no valid name.
func cutExportName(line []byte) (name, rest []byte) {
	line = bytes.TrimLeft(line, " \t")
	if !bytes.HasPrefix(line, []byte(`"`)) {
		f, rest := blanks.cutBare(line)
		return f.text, rest
	}
	literal, err := strconv.QuotedPrefix(string(line))
	if err != nil || !utf8.ValidString(literal) {
		return nil, nil
	}
	unquoted, _ := strconv.Unquote(literal) // QuotedPrefix has checked it
	return []byte(unquoted), line[len(literal):]
}
