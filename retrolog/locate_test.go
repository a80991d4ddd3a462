package retrolog

import (
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
)

func TestLocateSkipsOnlyWhatIsFinal(t *testing.T) {
	for tentative, want := range map[bool]uint64{false: 91, true: 1} {
		l, _ := open(t, t.TempDir(), Options{Window: 32 * time.Second})
		writeEachSecond(l, 100, tentative)
		at := hlc.EndOf(second(90))
		if tail, err := l.Locate(Bound{Position{at, second(100)}, 100, at}); err != nil || tail.From != want {
			t.Errorf("tentative %t: the tail starts at %d, %v; want %d", tentative, tail.From, err, want)
		}
	}
}
