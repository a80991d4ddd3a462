package rule

import (
	"fmt"
	"math/big"
	"math/rand/v2"
	"strings"
	"testing"
)

// checkOrder checks every comparison of value with bound, given which of the two is the greater.
func checkOrder(t *testing.T, value, bound string, order int) {
	t.Helper()
	check := func(term Term, stored string, want bool) {
		t.Helper()
		holds, err := term.Test()
		if err != nil {
			t.Fatal(err)
		}
		if got := holds([]byte(stored)); got != want {
			t.Fatalf("%.60s %s %.60s is %v", stored, term.Op, bound, got)
		}
	}
	row := `{"n":` + value + `}`
	isJSON := ParseJSON([]byte(row)) != nil
	for op, want := range map[Op]bool{
		OpLess: order < 0, OpAtMost: order <= 0, OpGreater: order > 0, OpAtLeast: order >= 0, OpEqual: order == 0, OpNotEqual: order != 0,
	} {
		if op.Orders() {
			check(Term{Op: op, Value: bound}, value, want)
		}
		if isJSON {
			check(Term{Op: op, Value: bound, Field: "n"}, row, want)
		}
	}
}

// spellAtRandom writes digits × 10^exponent with its point anywhere, and perhaps with zeros at either end.
func spellAtRandom(r *rand.Rand, sign string, digits *big.Int, exponent int) string {
	zeros := r.IntN(3)
	text := strings.Repeat("0", r.IntN(5)/2) + digits.String() + strings.Repeat("0", zeros)
	exponent -= zeros
	if r.IntN(2) == 0 {
		point := r.IntN(len(text) + 1)
		exponent += len(text) - point
		text = text[:point] + "." + text[point:]
	}
	if exponent == 0 {
		return sign + text
	}
	return sign + text + fmt.Sprintf([]string{"e%d", "E%+03d"}[r.IntN(2)], exponent)
}

func TestComparisonsAgreeWithBigRat(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	signs := []string{"", "", "", "+", "-", "-"}
	orders, confusedByFloats := map[int]int{}, 0
	for range 4000 {
		a := new(big.Int)
		for range r.IntN(30) {
			a.Mul(a, big.NewInt(10)).Add(a, big.NewInt(r.Int64N(10)))
		}
		b := new(big.Int).Add(a, big.NewInt(r.Int64N(3)-1))
		exponent := r.IntN(9) - 4
		value := spellAtRandom(r, signs[r.IntN(len(signs))], a, exponent)
		bound := spellAtRandom(r, signs[r.IntN(len(signs))], b.Abs(b), exponent+r.IntN(5)/4)

		x, _ := new(big.Rat).SetString(value)
		y, _ := new(big.Rat).SetString(bound)
		order := x.Cmp(y)
		checkOrder(t, value, bound, order)

		orders[order]++
		roundedX, _ := x.Float64()
		roundedY, _ := y.Float64()
		if order != 0 && roundedX == roundedY {
			confusedByFloats++
		}
	}
	if min(orders[-1], orders[0], orders[1], confusedByFloats) < 100 {
		t.Errorf("too few cases of some kind: %v by order, and %d that a float64 confuses", orders, confusedByFloats)
	}
}

func TestExtremeNumbersCompareExactly(t *testing.T) {
	zeros, nines := strings.Repeat("0", 1e6), strings.Repeat("9", 1e6)
	for _, c := range []struct {
		value, bound string
		order        int
	}{
		{"9007199254740993", "9007199254740992", 1},
		{"-9223372036854775808", "-9223372036854775807", -1},
		{"-0.0", "0e" + nines, 0},
		{"1e400", "1e399", 1},
		{"1e-400", "0", 1},
		{"10e99999999999998", "1e99999999999999", 0},
		{"1e18446744073709551616", "2", 1}, // an exponent that would wrap around to 0
		{"1e" + nines, "9e99999999999999", 1},
		{"-1e-" + nines, "-1e-99999999999999", 1},
		{"1" + zeros, "1e1000000", 0},
		{"0." + zeros + "1", "1e-1000001", 0},
		{nines + "8", nines + "9", -1},
	} {
		checkOrder(t, c.value, c.bound, c.order)
	}
}

func TestOnlyDecimalTextIsANumber(t *testing.T) {
	for _, text := range []string{"", " ", "-", ".", "-.e1", "e1", "1e", "1e+", "1e1.5", "1.2.3", "--1", "1 2", "1,5", "1_000", "0x10", "NaN", "Inf", "١"} {
		if _, err := (Term{Op: OpLess, Value: text}).Test(); err == nil {
			t.Errorf("%q was taken for a number", text)
		}
	}
}

func TestABoundsExponentIsLimited(t *testing.T) {
	for _, bound := range []string{"1e2000000000000000", "1e-99999999999999999999"} {
		if _, err := (Term{Op: OpLess, Value: bound}).Test(); err == nil || !strings.Contains(err.Error(), "exponent within ±1e+15") {
			t.Errorf("%s: got %v", bound, err)
		}
	}
}

func TestComparingAllocatesNothing(t *testing.T) {
	holds, err := Term{Op: OpGreater, Value: "1700000000000000000"}.Test()
	if err != nil {
		t.Fatal(err)
	}
	value, held := []byte("1700000000000000001"), false
	if allocations := testing.AllocsPerRun(10, func() { held = holds(value) }); allocations != 0 || !held {
		t.Errorf("%v allocations, and the answer is %v", allocations, held)
	}
}
