package bench

import (
	"encoding/json"
	"errors"
	"fmt"
	"html"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/runtime"
)

// Save writes the report into dir as SUITE.md, SUITE.json and SUITE.svg.
func (r Report) Save(dir string) error {
	asJSON, err := json.MarshalIndent(r, "", "  ")
	if err != nil {
		return err
	}
	write := func(extension, contents string) error {
		return os.WriteFile(filepath.Join(dir, r.Suite+extension), []byte(contents), 0o644)
	}
	return errors.Join(write(".md", r.Markdown()), write(".json", string(asJSON)+"\n"), write(".svg", r.plot()))
}

const blue, orange, green, grey = "#0072b2", "#d55e00", "#009e73", "#dddddd"

// A canvas gathers the elements of an SVG image.
type canvas struct{ strings.Builder }

func (c *canvas) label(x, y float64, anchor, s string) {
	fmt.Fprintf(c, `<text x="%.1f" y="%.1f" text-anchor="%s">%s</text>`+"\n", x, y+4, anchor, html.EscapeString(text.Printable(s)))
}

func (c *canvas) line(colour string, width float64, xy ...float64) {
	fmt.Fprintf(c, `<polyline fill="none" stroke="%s" stroke-width="%v" points="%s"/>`+"\n", colour, width, strings.Trim(fmt.Sprintf("%.1f", xy), "[]"))
}

func (c *canvas) image(width, height float64) string {
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="%v" height="%v" font-family="sans-serif" font-size="12">
<rect width="100%%" height="100%%" fill="white"/>
%s</svg>
`, width, height, c.String())
}

func (r Report) plot() string {
	// A logarithmic scale has no place for a series that committed nothing.
	series := slices.DeleteFunc(slices.Clone(r.Series), func(s Series) bool { return s.Rate.Min == 0 })
	if len(series) > 0 && series[0].Trial.isSoak() && len(series[0].Runs[0].Usage) > 0 {
		return plotUsage(series[0].Trial.String(), series[0].Runs[0].Usage)
	}
	return plotRates(r.Suite, series)
}

// plotRates has a row for each series. The scale is logarithmic, so it has marks and not bars,
// whose lengths would mean nothing.
func plotRates(title string, series []Series) string {
	const left, width, top, row = 540.0, 400.0, 50.0, 20.0
	low, high := math.Inf(1), math.Inf(-1)
	for _, s := range series {
		low, high = min(low, math.Floor(math.Log10(s.Rate.Min))), max(high, math.Floor(math.Log10(s.Rate.Max))+1)
	}
	x := func(rate float64) float64 { return left + width*(math.Log10(rate)-low)/(high-low) }
	bottom := top + row*float64(len(series))
	var c canvas
	c.label(left, 18, "middle", title+": committed tasks a second, median and range")
	for power := low; power <= high; power++ {
		rate := math.Pow(10, power)
		c.line(grey, 1, x(rate), top-row/2, x(rate), bottom)
		c.label(x(rate), bottom+12, "middle", figure(rate))
	}
	for i, s := range series {
		y, colour := top+row*float64(i), orange
		if s.Trial.Mode == runtime.Optimistic {
			colour = blue
		}
		c.label(left-10, y, "end", marked(s.Trial.String(), s.Overlapped))
		c.line(colour, 2, x(s.Rate.Min), y, x(s.Rate.Max), y)
		c.line(colour, 4, x(s.Rate.Median), y-6, x(s.Rate.Median), y+6)
		c.label(x(s.Rate.Max)+8, y, "start", figure(s.Rate.Median))
	}
	return c.image(left+width+60, bottom+30)
}

func plotUsage(title string, usage []Usage) string {
	const left, width, top, height, ticks = 80.0, 640.0, 40.0, 300.0, 4.0
	end, most := usage[len(usage)-1].Seconds, 1.0
	for _, u := range usage {
		most = max(most, u.Heap, u.RSS, u.Disk)
	}
	x := func(seconds float64) float64 { return left + width*seconds/end }
	y := func(size float64) float64 { return top + height*(1-size/most) }
	var c canvas
	c.label(left+width/2, 18, "middle", title)
	for share := 0.0; share <= 1; share += 1 / ticks {
		c.line(grey, 1, left, y(share*most), left+width, y(share*most))
		c.label(left-6, y(share*most), "end", figure(share*most)+" MiB")
		c.label(x(share*end), top+height+14, "middle", figure(share*end)+" s")
	}
	for i, resource := range resources {
		var points []float64
		for _, u := range usage {
			points = append(points, x(u.Seconds), y(resource.of(u)))
		}
		c.line([]string{blue, orange, green}[i], 2, points...)
		c.label(left+width+6, points[len(points)-1], "start", resource.name)
	}
	return c.image(left+width+60, top+height+30)
}
