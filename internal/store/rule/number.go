package rule

import (
	"bytes"
	"cmp"
)

// A number is decimal text that has been read for comparison. Its value is sign × 0.digits × 10^exponent.
//
// The digits are compared where they stand. A float64 would round whole numbers above 2⁵³, and
// math/big would need gigabytes for 1e9999999999.
type number struct {
	sign int // -1, 0 or 1
	// digits is the text from the first digit that is not 0 to the last. A decimal point inside it means nothing.
	digits   []byte
	exponent int64
}

const (
	// A written exponent beyond ±maxExponent is read as that limit, so that it cannot overflow.
	maxExponent = 1e17
	// A literal's own number must stay within ±maxBoundExponent. The gap between the two limits is more
	// than the length of any text, so a value whose exponent was cut short still compares correctly.
	maxBoundExponent = 1e15
)

// IsNumber reports whether text is a decimal number, such as -12, 1.50 or 3e8, with any space around it.
func IsNumber(text []byte) bool {
	_, ok := parseNumber(text)
	return ok
}

// parseNumber takes time in proportion to the length of text, and allocates nothing.
func parseNumber(text []byte) (_ number, ok bool) {
	sign, mantissa := cutSign(bytes.TrimSpace(text))
	whole, rest := cutDigits(mantissa)
	var fraction []byte
	if len(rest) > 0 && rest[0] == '.' {
		fraction, rest = cutDigits(rest[1:])
	}
	exponent, ok := parseExponent(rest)
	if !ok || len(whole)+len(fraction) == 0 {
		return number{}, false
	}
	mantissa = mantissa[:len(mantissa)-len(rest)]

	first, end := 0, len(mantissa)
	for first < end && mantissa[first] < '1' { // a zero or the point
		first++
	}
	for first < end && mantissa[end-1] < '1' {
		end--
	}
	if first == end {
		return number{}, true
	}
	exponent += int64(len(whole) - first)
	if first > len(whole) {
		exponent++ // the point was skipped too, and is no digit
	}
	return number{sign, mantissa[first:end], exponent}, true
}

// parseExponent reads all that follows a number's digits, which is nothing or an exponent such as "e-7".
func parseExponent(text []byte) (exponent int64, ok bool) {
	if len(text) == 0 {
		return 0, true
	}
	if text[0] != 'e' && text[0] != 'E' {
		return 0, false
	}
	sign, text := cutSign(text[1:])
	digits, rest := cutDigits(text)
	for _, digit := range digits {
		exponent = min(10*exponent+int64(digit-'0'), maxExponent)
	}
	return int64(sign) * exponent, len(digits) > 0 && len(rest) == 0
}

func cutSign(text []byte) (sign int, rest []byte) {
	switch {
	case len(text) > 0 && text[0] == '-':
		return -1, text[1:]
	case len(text) > 0 && text[0] == '+':
		return 1, text[1:]
	}
	return 1, text
}

func cutDigits(text []byte) (digits, rest []byte) {
	n := 0
	for n < len(text) && '0' <= text[n] && text[n] <= '9' {
		n++
	}
	return text[:n], text[n:]
}

// canBeBound reports whether every other number can be compared with n exactly.
func (n number) canBeBound() bool {
	return -maxBoundExponent <= n.exponent && n.exponent <= maxBoundExponent
}

// compare returns -1, 0 or 1 as n is less than, equal to or greater than bound.
func (n number) compare(bound number) int {
	switch {
	case n.sign != bound.sign:
		return cmp.Compare(n.sign, bound.sign)
	case n.exponent != bound.exponent:
		return n.sign * cmp.Compare(n.exponent, bound.exponent)
	}
	return n.sign * compareDigits(n.digits, bound.digits)
}

// compareDigits orders the digits of two numbers as a dictionary would, and ignores their decimal points.
func compareDigits(a, b []byte) int {
	for len(a) > 0 && len(b) > 0 {
		switch {
		case a[0] == '.':
			a = a[1:]
		case b[0] == '.':
			b = b[1:]
		case a[0] != b[0]:
			return cmp.Compare(a[0], b[0])
		default:
			a, b = a[1:], b[1:]
		}
	}
	return cmp.Compare(len(a), len(b)) // whatever is left ends in a digit that is not 0
}
