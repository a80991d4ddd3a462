// Package delta is the arithmetic of writes that read nothing. It works on 64-bit whole numbers in decimal text. A sum stops at
// the limits, an absent value becomes the operand, and any other value stays as it is.
package delta

import (
	"encoding/binary"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/mulligan-kv/mulligan/hlc"
)

// An Op is one kind of step.
type Op byte

// The kinds.
const (
	Add Op = iota
	Min
	Max
)

// Steps are each an Op and its operand, in eight bytes.
type Steps []byte

const stepBytes = 9

// Then returns s with one more.
func (s Steps) Then(op Op, operand int64) Steps {
	return binary.BigEndian.AppendUint64(append(s, byte(op)), uint64(operand))
}

// A Value is what a key holds.
type Value struct {
	text    []byte // if it is no number; nil if it is absent
	number  int64
	numeric bool
}

// Parse takes nil for an absent value.
func Parse(text []byte) Value {
	const longest = len("-9223372036854775808")
	if len(text) == 0 || len(text) > longest {
		return Value{text: text}
	}
	n, err := strconv.ParseInt(string(text), 10, 64)
	if err != nil {
		return Value{text: text}
	}
	return Value{number: n, numeric: true}
}

// Bytes is the inverse of Parse.
func (v Value) Bytes() []byte {
	if v.numeric {
		return strconv.AppendInt(nil, v.number, 10)
	}
	return v.text
}

// Apply returns what the steps make of v.
func (s Steps) Apply(v Value) Value {
	for ; len(s) >= stepBytes && v.text == nil; s = s[stepBytes:] {
		switch n := int64(binary.BigEndian.Uint64(s[1:])); {
		case !v.numeric:
			v.number, v.numeric = n, true
		case Op(s[0]) == Min:
			v.number = min(v.number, n)
		case Op(s[0]) == Max:
			v.number = max(v.number, n)
		case n > 0:
			v.number = min(v.number, math.MaxInt64-n) + n
		default:
			v.number = max(v.number, math.MinInt64-n) + n
		}
	}
	return v
}

func (s Steps) String() string {
	var words []string
	for ; len(s) >= stepBytes; s = s[stepBytes:] {
		words = append(words, fmt.Sprint([...]string{"add", "min", "max"}[min(Op(s[0]), Max)], " ", int64(binary.BigEndian.Uint64(s[1:]))))
	}
	return strings.Join(words, ", ")
}

// A Delta is steps after a root: a final version of the key that the writer saw. They apply to the root unless a task has
// written since. So a replica that lacks a plain write, or gets one late, comes to the same result as the others.
type Delta []byte

// The root is a stamp, whether it has a number, and the number.
const rootBytes = 16 + 1 + 8

// New is false if the root is present, and no number.
func New(stamp hlc.Stamp, root Value, s Steps) (Delta, bool) {
	d := binary.BigEndian.AppendUint64(make([]byte, 0, rootBytes+len(s)), uint64(stamp.Time))
	if d = append(binary.BigEndian.AppendUint64(d, uint64(stamp.Origin)), 0); root.numeric {
		d[16] = 1
	}
	return append(binary.BigEndian.AppendUint64(d, uint64(root.number)), s...), root.text == nil
}

// Valid reports whether d's other methods may be called.
func (d Delta) Valid() bool { return len(d) > rootBytes && (len(d)-rootBytes)%stepBytes == 0 }

// Root returns the version that the writer saw.
func (d Delta) Root() (hlc.Stamp, Value) {
	stamp := hlc.Stamp{Time: hlc.Time(binary.BigEndian.Uint64(d)), Origin: hlc.Origin(binary.BigEndian.Uint64(d[8:]))}
	return stamp, Value{number: int64(binary.BigEndian.Uint64(d[17:])), numeric: d[16] != 0}
}

// Steps returns what it does.
func (d Delta) Steps() Steps { return Steps(d[rootBytes:]) }
