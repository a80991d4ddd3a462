package formats

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"

	"github.com/mulligan-kv/mulligan/internal/base/text"
)

var (
	notFinite = regexp.MustCompile(`(?i)^[-+]?(nan|inf|infinity)$`)
	// grouped matches a number whose one mark may be decimal or may set off thousands.
	grouped = regexp.MustCompile(`^[1-9]\d{0,2}[.,]\d{3}$`)
	// networkXWeight finds the weight among the attributes that NetworkX writes.
	networkXWeight = regexp.MustCompile(`(?i)\{.*['"]weight['"]:\s*(?:[\w.]+\()?([^,})\s]+)`)
)

// attributeWeight returns the weight in such attributes, or nil.
func attributeWeight(attributes []byte) []byte {
	if found := networkXWeight.FindSubmatch(attributes); found != nil {
		return found[1]
	}
	return nil
}

// A weightParser reads the weights of one file, which must agree on their decimal mark.
type weightParser struct {
	commaIsDecimal bool // known to be, as it is between semicolons
	point, comma   bool // the marks seen so far
	required       bool // no flag has the weights ignored, as in a stream
}

// otherwise ends the advice about a bad weight.
func (p *weightParser) otherwise() string {
	if p.required {
		return ""
	}
	return ", or use --unweighted"
}

func (p *weightParser) parse(b []byte) (float64, error) {
	number := b
	p.point = p.point || bytes.IndexByte(b, '.') >= 0
	if bytes.IndexByte(b, ',') >= 0 {
		if !p.commaIsDecimal && grouped.Match(b) {
			return 0, fmt.Errorf("the comma in the weight %s may be decimal or set off thousands; write a decimal point, or no mark", text.Quote(b))
		}
		p.comma, p.commaIsDecimal = true, true
		number = bytes.Replace(b, []byte(","), []byte("."), 1)
	}
	w, err := strconv.ParseFloat(string(number), 64)
	switch {
	case err != nil && !errors.Is(err, strconv.ErrRange):
		return 0, fmt.Errorf("the weight %s is not a number; write it with no unit or thousands mark%s", text.Quote(b), p.otherwise())
	case p.point && p.comma:
		return 0, fmt.Errorf("by %s, weights have had both points and commas; use one as the decimal mark, and none for thousands", text.Quote(b))
	case math.IsNaN(w) || math.IsInf(w, 0):
		return 0, fmt.Errorf("the weight %s is not finite; correct it%s", text.Quote(b), p.otherwise())
	case w < 0:
		return 0, fmt.Errorf("the weight %s is negative; correct it%s", text.Quote(b), p.otherwise())
	}
	return math.Abs(w), nil // -0 would have another digest than 0
}
