package bench

import (
	"fmt"
	"math"
	"slices"
	"strconv"
)

// A Spread summarises the runs of a trial. They are too few for anything finer than a range.
type Spread struct {
	Median float64 `json:"median"`
	Min    float64 `json:"min"`
	Max    float64 `json:"max"`
}

// spreadOf returns the zero Spread for no values.
func spreadOf(values []float64) Spread {
	n, sorted := len(values), slices.Sorted(slices.Values(values))
	if n == 0 {
		return Spread{}
	}
	return Spread{(sorted[(n-1)/2] + sorted[n/2]) / 2, sorted[0], sorted[n-1]}
}

// over divides the medians. Its range is the widest that any two runs give.
func (s Spread) over(d Spread) Spread {
	return Spread{s.Median / d.Median, s.Min / d.Max, s.Max / d.Min}
}

// gain turns a ratio into the percentage by which it exceeds 1.
func (s Spread) gain() Spread {
	return Spread{100 * (s.Median - 1), 100 * (s.Min - 1), 100 * (s.Max - 1)}
}

// loss turns a ratio into the percentage by which it falls short of 1.
func (s Spread) loss() Spread {
	return Spread{100 * (1 - s.Median), 100 * (1 - s.Max), 100 * (1 - s.Min)}
}

func (s Spread) format(unit string) string {
	if s.Min == s.Max {
		return figure(s.Median) + unit
	}
	return fmt.Sprintf("%s%s (%s to %s)", figure(s.Median), unit, figure(s.Min), figure(s.Max))
}

// figure keeps three significant digits, and every digit before the point.
func figure(x float64) string {
	if math.Abs(x) >= 100 {
		return strconv.FormatFloat(x, 'f', 0, 64)
	}
	return strconv.FormatFloat(x, 'g', 3, 64)
}

// growth divides the mean of the last third of usage by that of the middle third. The first
// third is left for the window to fill. It is zero if there is nothing to divide.
func growth(usage []Usage, of func(Usage) float64) float64 {
	third := len(usage) / 3
	var middle, last float64
	for i := len(usage) - third; i < len(usage); i++ {
		middle += of(usage[i-third])
		last += of(usage[i])
	}
	if middle == 0 {
		return 0
	}
	return last / middle
}
