package codec

import (
	"errors"
	"math"
	"reflect"
	"testing"

	"github.com/mulligan-kv/mulligan/hlc"
)

func TestFormatIsFixedAndReadsBackOnlyWhole(t *testing.T) {
	stamp := hlc.Stamp{Time: 1, Origin: 2}
	data := AppendBool(AppendUint(nil, 300), true)
	data = AppendList(AppendStamp(data, stamp), []string{"hi", ""}, AppendBytes[string])
	const golden = "\xac\x02" + "\x01" + "\x00\x00\x00\x00\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x02" + "\x02\x02hi\x00"
	if string(data) != golden {
		t.Fatalf("got %q, want %q", data, golden)
	}
	read := func(b []byte) ([]any, error) {
		r := NewReader(b)
		values := []any{r.Uint(), r.Bool(), r.Stamp(), List(r, (*Reader).Text)}
		return values, r.Close()
	}
	if got, err := read(data); err != nil || !reflect.DeepEqual(got, []any{uint64(300), true, stamp, []string{"hi", ""}}) {
		t.Errorf("reads back as %v, %v", got, err)
	}
	for n := range data {
		if _, err := read(data[:n]); !errors.Is(err, ErrMalformed) {
			t.Errorf("cut to %d bytes: got %v, want ErrMalformed", n, err)
		}
	}
}

func TestACountIsNotBelieved(t *testing.T) {
	r := NewReader(AppendUint(nil, math.MaxUint64))
	if got := List(r, (*Reader).Stamp); got != nil || !errors.Is(r.Close(), ErrMalformed) {
		t.Errorf("got %v, %v; want ErrMalformed", got, r.Close())
	}
}
