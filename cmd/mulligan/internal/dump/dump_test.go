package dump

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
)

func TestExportKeepsConcurrentVersions(t *testing.T) {
	var b strings.Builder
	versions := kv.Versions{{Stamp: stampOf(3, 1), Value: []byte("new")}, {Stamp: stampOf(2, 2), Value: []byte{0xff}}, {Stamp: stampOf(1, 3)}}
	_, err := Write(&b, render.Infallible([]kv.Item{{Key: "k", Value: []byte("new"), Versions: versions}}))
	want := `{"key":"k","value":"new","stamp":"1970-01-01T00:00:00.003000000Z@1","concurrent":[` +
		`{"value_base64":"/w==","stamp":"1970-01-01T00:00:00.002000000Z@2"},` +
		`{"value":null,"stamp":"1970-01-01T00:00:00.001000000Z@3"}]}` + "\n"
	if err != nil || b.String() != want {
		t.Errorf("got %s, %v; want %s", &b, err, want)
	}
}

func stampOf(ms, client int) hlc.Stamp {
	return hlc.Stamp{Time: hlc.Time(ms) * hlc.Time(time.Millisecond), Origin: hlc.Origin(client)}
}

func read(t *testing.T, input string) (batches [][]Entry, _ error) {
	f, err := Open(t.Context(), "-", strings.NewReader(input))
	if err != nil {
		return nil, err
	}
	defer f.Close()
	err = f.Batches(t.Context(), func(batch []Entry) error {
		batches = append(batches, batch)
		return nil
	})
	return batches, err
}

func FuzzReadingInvertsWriting(f *testing.F) {
	f.Add("k", []byte{}, []byte("old"))
	f.Add("\ufffd\u2028\U0001F600", []byte(`\ud800`+"\ufffd\x00\r\n\u202e"), []byte{})
	f.Add("\xff", []byte{0xed, 0xa0, 0x80}, []byte("null"))
	f.Fuzz(func(t *testing.T, key string, value, older []byte) {
		if key == "" || key[0] == 0 || len(key) > kv.MaxKeyBytes {
			t.Skip()
		}
		value, older = append([]byte{}, value...), append([]byte{}, older...)
		var b strings.Builder
		if _, err := Write(&b, render.Infallible([]kv.Item{{Key: key, Versions: kv.Versions{{Value: value}, {Value: older}, {}}}})); err != nil {
			t.Fatal(err)
		}
		got, err := read(t, b.String())
		if want := [][]Entry{{{1, key, [][]byte{value, older, nil}}}}; err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s reads as %v, %v", &b, got, err)
		}
	})
}

func TestADamagedLineIsNamed(t *testing.T) {
	for line, cause := range map[string]string{
		`{"key":"c","val`: "not one whole JSON object",
		`{"key":"c","value":"1"}{"key":"d","value":"1"}`: "not one whole JSON object",
		`c,1`:         "is not an object",
		`{"key":"c"}`: `either "value" or "value_base64"`,
		`{"key":"c","key_base64":"Yw==","value":"1"}`:                           `either "key" or "key_base64"`,
		`{"key":"c","value":1}`:                                                 "not a string",
		`{"key":"c","value":null}`:                                              "is null",
		`{"key":"c","value":"1","value":"2"}`:                                   `"value" twice`,
		`{"key":"c","value":"1","concurent":[]}`:                                `field "concurent"`,
		`{"key":"c","value":"1","concurrent":[{}]}`:                             "concurrent version 1",
		`{"key":"c","value":"1","stamp":"noon"}`:                                "not a stamp",
		`{"key":"c","value_base64":"*"}`:                                        "illegal base64",
		`{"key":"c","value":"\ud83d!"}`:                                         "surrogate",
		`{"key":"\u0000job/","value":"1"}`:                                      "reserved",
		`{"key":"","value":"1"}`:                                                "key is empty",
		`{"key":"b","value":"1"}`:                                               `"b" is on line 1 too`,
		"{\"key\":\"caf\xe9\",\"value\":\"1\"}":                                 "not UTF-8",
		"\x1f\x8b\x08\x00":                                                      "not text",
		`{"key":"c","value":"` + strings.Repeat("x", kv.MaxValueBytes+1) + `"}`: "the limit is",
	} {
		_, err := read(t, `{"key":"b","value":"1"}`+"\r\n\r\n"+`{"key":"a","value":"\ud83d\ude00\ufffd"}`+"\n"+line)
		if !usage.Is(err) || !strings.Contains(err.Error(), "line 4: ") || !strings.Contains(err.Error(), cause) {
			t.Errorf("%.60s: got %v, want line 4 and %s", line, err, cause)
		}
	}
}

func TestBatchesAreBounded(t *testing.T) {
	var input strings.Builder
	for i := range batchKeys + 3 {
		size := 1
		if i > batchKeys {
			size = batchBytes * 2 / 3
		}
		fmt.Fprintf(&input, `{"key":"%05d","value":"%s"}`+"\n", i, strings.Repeat("x", size))
	}
	batches, err := read(t, input.String())
	var sizes []int
	for _, batch := range batches {
		sizes = append(sizes, len(batch))
	}
	if want := []int{batchKeys, 2, 1}; err != nil || !reflect.DeepEqual(sizes, want) {
		t.Errorf("got batches of %v, %v; want %v", sizes, err, want)
	}
}
