package retrolog

import (
	"math/rand/v2"
	"reflect"
	"testing"

	"github.com/mulligan-kv/mulligan/hlc"
)

// samples has an entry of each kind.
var samples = []Entry{
	{1, &Write{Tentative: true, Changes: []Change{
		{Key: "task's", Version: Version{Stamp: stamp(3, 1), Clock: VectorClock{Floor: stamp(3, 1)}, Value: []byte("red")}},
		{Key: "empty", Version: Version{Stamp: stamp(3, 1), Value: []byte{}}},
		{Key: "deleted", Version: Version{Stamp: stamp(3, 1)}, Base: Versions{
			{Stamp: stamp(2, 2), Clock: VectorClock{stamp(1, 1), []hlc.Stamp{stamp(1, 2), stamp(1, 3)}}, Value: []byte("blue")},
		}},
	}}},
	{2, &Undo{Stamps: []hlc.Stamp{stamp(3, 1)}, Fences: []Fence{{First: 1, Last: 1 << 63, After: stamp(2, 2)}}}},
	{3, &Mark{Rollback: 7, Horizon: hlc.EndOf(4)}},
	{4, &trimmed{Bound{Position{stamp(2, 2), 1}, 3, stamp(1, 2)}}},
}

func TestEntriesReadBackOnlyWhole(t *testing.T) {
	for _, want := range samples {
		data := appendEntry(nil, want)
		if got, err := decodeEntry(data); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%+v reads back as %+v, %v", want.Event, got.Event, err)
		}
		for n := range data {
			if _, err := decodeEntry(data[:n]); err == nil {
				t.Errorf("%T was read from %d of its %d bytes", want.Event, n, len(data))
			}
		}
		if _, err := decodeEntry(append(data, 0)); err == nil {
			t.Errorf("%T was read with a byte to spare", want.Event)
		}
	}
}

func TestVersionsReadBack(t *testing.T) {
	want := Versions(history(rand.New(rand.NewPCG(1, 0)), 200))
	data, _ := want.AppendBinary(nil)
	var got Versions
	if err := got.UnmarshalBinary(data); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, %v; want %v", got, err, want)
	}
}

func FuzzDecodeEntry(f *testing.F) {
	for _, e := range samples {
		f.Add(appendEntry(nil, e))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		want, err := decodeEntry(data)
		if err != nil {
			return
		}
		if got, err := decodeEntry(appendEntry(nil, want)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%+v reads back as %+v, %v", want.Event, got.Event, err)
		}
	})
}
