package main

import (
	"strings"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
)

func TestExportKeepsConcurrentVersions(t *testing.T) {
	var b strings.Builder
	versions := kv.Versions{{Stamp: stampOf(3, 1), Value: []byte("new")}, {Stamp: stampOf(2, 2), Value: []byte{0xff}}, {Stamp: stampOf(1, 3)}}
	_, err := writeExport(&b, render.Infallible([]kv.Item{{Key: "k", Value: []byte("new"), Versions: versions}}))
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
