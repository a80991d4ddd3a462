package runtime

import (
	"encoding/json"
	"errors"
	"math"
	"math/big"
	"net/netip"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"
)

func readsBack[T any](t *testing.T, value T) {
	t.Helper()
	data, err := Table[T]{}.Encode(value)
	if err != nil {
		t.Fatalf("%#v: %v", value, err)
	}
	if got, err := (Table[T]{}).Decode(data); err != nil || !reflect.DeepEqual(got, value) {
		t.Errorf("%#v came back as %#v, %v", value, got, err)
	}
}

func TestATableKeepsLongNumbersInInterfaces(t *testing.T) {
	type inner struct{ Any any }
	type row struct {
		inner
		List   []any
		Nested map[string]inner
		Typed  json.Number
	}
	for _, number := range []any{
		int64(1767366245000000099), int64(1767366245123000000), int64(math.MinInt64 + 1), uint64(math.MaxUint64),
		json.Number("123456789012345678901234567891"), json.Number("0.12345678901234567891"),
		float64(1 << 60), 1e20, 1.2345678901234567e20, 1.2345678901234567e300, -0.30000000000000004, 7.0,
	} {
		readsBack(t, map[string]any{"n": number, "small": 3.0, "deep": []any{map[string]any{"n": number}}})
		readsBack(t, number)
		readsBack(t, &row{inner{number}, []any{number, nil}, map[string]inner{"k": {number}}, "12345678901234567890"})
	}
}

func TestATableRefusesWhatJSONWouldLose(t *testing.T) {
	type secret struct{ n int }
	type Wrapped struct{ n int }
	type named struct{ Name string }
	for want, value := range map[string]any{
		`the row is "a\xff"`:               "a\xff",
		"the row[].Name is":                []named{{"ok"}, {"\xff"}},
		"a key of the row is":              map[string]int{"\xff": 1},
		"the row.Name is":                  struct{ named }{named{"\xff"}},
		"the row is a runtime.secret":      secret{1},
		"the row.Inner is a runtime.secre": struct{ Inner *secret }{&secret{1}},
		"the row[] is a errors.errorStrin": map[string]any{"cause": errors.New("lost")},
		"no exported field":                struct{ Wrapped }{Wrapped{1}},
	} {
		if _, err := (Table[any]{Prefix: "t/"}).Encode(value); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%#v gave %v, want %s", value, err, want)
		}
	}

	type sound struct {
		Empty   struct{}
		Set     map[string]struct{}
		Lock    *sync.Mutex
		Text    string
		Bytes   []byte
		When    time.Time
		Big     *big.Int
		Address netip.Addr
		Skipped string `json:"-"`
	}
	value := sound{
		Set: map[string]struct{}{"a": {}}, Lock: new(sync.Mutex), Text: "\ufffd {}", Bytes: []byte{0xff},
		When: time.Unix(1, 0).UTC(), Big: big.NewInt(5), Address: netip.IPv6Loopback(),
	}
	readsBack(t, value)
	value.Skipped = "\xff"
	if _, err := (Table[sound]{}).Encode(value); err != nil {
		t.Error(err)
	}
}
