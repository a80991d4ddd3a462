package monitor

import (
	"errors"
	"math"
	"slices"
	"strings"
	"testing"
)

func evenLength(value []byte) bool { return len(value)%2 == 0 }

func TestPredicatesSayWhatTheyMean(t *testing.T) {
	x, y, z := Equal("x", "1"), Equal("y", "on"), Compare("z", OpAtLeast, 2.5)
	for _, c := range []struct {
		p    Predicate
		want string
	}{
		{Never("p", x, y), `violated when x = 1 and y = "on"`},
		{Predicate{"p", AnyClause, []Clause{{x, y}, {z}}}, `violated when (x = 1 and y = "on") or z >= 2.5`},
		{Predicate{"p", TwoClauses, []Clause{{x}, {z}}}, "violated when two or more of these hold at once: x = 1; z >= 2.5"},
		{Never("p", Satisfies("{a}/{b}", evenLength)), "for any a and b, violated when {a}/{b} satisfies a function"},
		{Never("p", Equal("a\nb", " 1"), Equal("c", "")), `violated when "a\nb" = " 1" and c = ""`},
		{MutualExclusion("p", "leader/{who}"), `violated when leader/{who} is present for more than one who, unless all are "shared"`},
		{
			MutualExclusion("p", "held/{file}/{who}"),
			`for any file, violated when held/{file}/{who} is present for more than one who, unless all are "shared"`,
		},
		{Predicate{}, "a bad predicate"},
	} {
		if got := c.p.String(); got != c.want {
			t.Errorf("got  %s\nwant %s", got, c.want)
		}
	}
}

func TestValidateAccepts(t *testing.T) {
	for _, p := range []Predicate{
		Never("variables in another order", Equal("{a}/{b}", "1"), Equal("{b}-{a}", "1")),
		Never("as many literals as may be", slices.Repeat(Clause{Equal("x", "1")}, MaxLiterals)...),
		Never("braces as themselves", Equal(Exact("}{"), "")),
	} {
		if err := p.Validate(); err != nil {
			t.Error(err)
		}
	}
}

func TestValidateRefuses(t *testing.T) {
	x := Equal("x", "1")
	for cause, p := range map[string]Predicate{
		"no name":                   Never("", x),
		"no form 9":                 {"p", 9, []Clause{{x}}},
		"needs a clause":            {Name: "p"},
		"each clause a literal":     Never("p"),
		"it has only one":           {"p", TwoClauses, []Clause{{x, x}}},
		"takes one pattern":         {"p", TwoHolders, []Clause{{x}, {x}}},
		"a variable for the holder": MutualExclusion("p", "lock"),
		"more than 1024 literals":   Never("p", slices.Repeat(Clause{x}, MaxLiterals+1)...),
		`key "{": a brace`:          Never("p", x, Equal("{", "1")),
		"its variables are [b]":     Never("p", Equal("{a}", "1"), Equal("{b}", "1")),
		`needs a number, not "few"`: Never("p", Literal{Key: "x", Op: OpLess, Value: "few"}),
		`needs a number, not "NaN"`: Never("p", Compare("x", OpLess, math.NaN())),
		"its Func is nil":           Never("p", Satisfies("x", nil)),
		`"" is no comparison`:       Never("p", Literal{Key: "x"}),
	} {
		if err := p.Validate(); !errors.Is(err, ErrPredicate) || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
}

func TestLiteralsHold(t *testing.T) {
	values := []string{"", "9", "10", "10.0", " 11\n", "-1e2", "ten", "NaN"}
	for _, c := range []struct {
		literal Literal
		want    []string
	}{
		{Equal("x", "10"), []string{"10"}},
		{Equal("x", ""), []string{""}},
		{Literal{Key: "x", Op: OpNotEqual, Value: "10"}, []string{"", "9", "10.0", " 11\n", "-1e2", "ten", "NaN"}},
		{Compare("x", OpLess, 10), []string{"9", "-1e2"}},
		{Compare("x", OpAtMost, 10), []string{"9", "10", "10.0", "-1e2"}},
		{Compare("x", OpGreater, 10), []string{" 11\n"}},
		{Compare("x", OpAtLeast, 10), []string{"10", "10.0", " 11\n"}},
		{Literal{Key: "x", Op: OpPresent}, values},
		{Satisfies("x", evenLength), []string{"", "10", "10.0", " 11\n", "-1e2"}},
	} {
		holds, err := c.literal.term().Test()
		if err != nil {
			t.Fatal(err)
		}
		got := slices.DeleteFunc(slices.Clone(values), func(v string) bool { return !holds([]byte(v)) })
		if !slices.Equal(got, c.want) {
			t.Errorf("%v holds of %q, want %q", c.literal, got, c.want)
		}
	}
}

func TestExactDoublesBraces(t *testing.T) {
	if got := Exact("{a}}"); got != "{{a}}}}" {
		t.Errorf("got %s", got)
	}
}

func TestBoundsAreNotRounded(t *testing.T) {
	for want, l := range map[string]Literal{
		"4611686018427387904":      Compare("x", OpLess, 1<<62),
		"-9223372036854775808":     Compare("x", OpLess, math.MinInt64),
		"1700000000000000256":      Compare("x", OpLess, 1700000000000000256),
		"0.1":                      Compare("x", OpLess, 0.1),
		"100000000000000000000000": Compare("x", OpLess, 1e23),
		"9223372036854775807":      CompareInt("x", OpLess, math.MaxInt64),
	} {
		if got := l.String(); got != "x < "+want {
			t.Errorf("got %s, want the bound %s", got, want)
		}
	}
}
