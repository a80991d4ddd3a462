package workload

import "testing"

func TestCommonestIsShortAndOrdered(t *testing.T) {
	got := commonest(map[string]int{"a": 1, "b": 9, "c": 3, "d": 3, "e": 2, "f": 1, "g": 1})
	if want := "9 of b, 3 of c, 3 of d, 2 of e, 1 of a, and 2 more in --json"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
