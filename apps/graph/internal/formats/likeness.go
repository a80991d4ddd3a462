package formats

import (
	"errors"
	"slices"
)

// A likeness is how much a table of numbers looks like a matrix, and not like an edge list with further columns.
type likeness int

const (
	unlike   likeness = iota
	possible          // it is read as an edge list, with a warning
	doubtful          // it is refused
	likely            // it is read as a matrix, with a warning
	sure
)

// format returns the one to read the table in, and warns of the other.
func (l likeness) format(in *input, line int) (Format, error) {
	switch l {
	case possible:
		in.warnf(line, "read as an edge list; if it is a dense matrix, use --format matrix")
	case doubtful:
		return "", in.errorAt(line, errors.New("looks like a dense matrix as well as an edge list; choose with --format matrix or --format edges"))
	case likely:
		in.warnf(line, "read as a dense matrix; if it is an edge list, use --format edges")
		return FormatMatrix, nil
	case sure:
		return FormatMatrix, nil
	}
	return FormatEdges, nil
}

func (g grid) likeness() likeness {
	source, target := endColumns(g.columns, nil)
	switch {
	case source >= 0 && target >= 0, g.width() < 2, !distinct(g.rows), !distinct(g.columns):
		return unlike
	case g.hasOneSetOfNames():
		return sure
	case g.hasAdjacencyShape():
		if g.hollow() && g.symmetric() || g.binary() || g.width() > 5 {
			return sure
		}
		return likely
	case likeliestColumn(g.columns, weightHeading, "weight") >= 0 && !g.cornered:
		return unlike
	case g.labeled() && !isInteger(g.rows[0].text):
		return g.likenessWithWords()
	}
	return g.likenessOfNumbers()
}

// hasOneSetOfNames reports whether each row has a column's name. An index may, by chance, in a narrow table headed 0, 1, 2.
func (g grid) hasOneSetOfNames() bool {
	if !g.headed() || !g.labeled() {
		return false
	}
	columns := textsOf(g.columns)
	if slices.ContainsFunc(g.rows, func(f field) bool { return !columns[string(f.text)] }) {
		return false
	} else if isInteger(g.rows[0].text) {
		return g.square() && g.width() > 3
	}
	return g.square() || g.share(0, g.width(), isNoEdge) > 0
}

// hasAdjacencyShape reports whether the matrix is square, with more of a pattern than an edge list has by chance.
func (g grid) hasAdjacencyShape() bool {
	switch {
	case !g.square() || g.width() < 3:
		return false
	case g.width() == 3:
		return g.hollow() && (g.symmetric() || g.share(0, 2, isFraction) > 0)
	}
	return len(g.entries) > 1 && (g.hollow() || g.symmetric())
}

// likenessWithWords judges rows that each begin with another word, which as edges would go from words to numbers.
func (g grid) likenessWithWords() likeness {
	zeros := g.share(0, g.width(), isNoEdge)
	switch {
	case g.cornered && zeros > 0:
		return sure
	case g.cornered, g.binary() && zeros > 0 && (g.headed() || g.width() > 2), zeros >= sparse && (g.headed() && g.width() > 2 || g.width() > 3):
		return likely
	case g.square() && g.hollow() && g.width() > 2:
		return doubtful
	case zeros >= sparse, g.binary() && zeros > 0, g.share(0, 1, isFraction) > 0, g.width() > 3:
		return possible
	}
	return unlike
}

// likenessOfNumbers judges rows whose first two entries could be the ends of an edge.
func (g grid) likenessOfNumbers() likeness {
	loops := 0
	for _, row := range g.entries {
		loops += btoi(isNoEdge(row[0]) && isNoEdge(row[1]))
	}
	wide, zeros, fractions := g.width() > 3, g.share(0, g.width(), isNoEdge), g.share(0, 2, isFraction) > 0
	// Edges seldom have zero for a weight and for both ends, or have it for an end beside fractions.
	oddEdges := g.scattered() && (loops > 0 || fractions) || loops > 1 && g.share(0, 2, isNoEdge) >= sparse
	switch {
	case g.width() == 2 && (oddEdges || g.binary() && len(g.entries) > 2):
		return possible
	case g.width() == 2:
		return unlike
	case g.binary() && len(g.entries) > 2, oddEdges && wide && zeros >= sparse:
		return likely
	case g.square() && g.hollow():
		return doubtful
	case g.binary() && len(g.entries) > 1, g.scattered(), fractions && zeros > 0, wide && (fractions || g.square() || zeros >= sparse):
		return possible
	}
	return unlike
}

// sparse is the share of zeros that is more than an edge list usually has.
const sparse = 0.3

// scattered reports whether zeros are common in each of the columns that an edge list has for its ends and its weight.
func (g grid) scattered() bool {
	for j := range min(g.width(), 3) {
		if g.share(j, j+1, isNoEdge) < sparse/2 {
			return false
		}
	}
	return true
}

func (g grid) binary() bool {
	return g.share(0, g.width(), func(f field) bool {
		weight, _ := entryOf(f.text)
		return weight == nil || string(wholeNumber(weight)) == "1"
	}) == 1
}

// share returns that of the entries, in the columns from one to before another, of which something holds.
func (g grid) share(from, to int, holds func(field) bool) float64 {
	count := 0
	for _, row := range g.entries {
		for _, f := range row[from:to] {
			count += btoi(holds(f))
		}
	}
	return float64(count) / float64(len(g.entries)*(to-from))
}

func isFraction(f field) bool { return isNumber(f.text) && !isInteger(wholeNumber(f.text)) }
