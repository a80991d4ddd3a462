package render

import (
	"strings"
	"testing"
)

func TestTableStreams(t *testing.T) {
	var b strings.Builder
	table := NewTable(&b, "", "KEY", "VALUE")
	for range sampleRows + 1 {
		if err := table.Row("k", "v"); err != nil {
			t.Fatal(err)
		}
	}
	if want := "KEY  VALUE\n" + strings.Repeat("k    v\n", sampleRows+1); b.String() != want {
		t.Errorf("before its flush the table has written %q", b.String())
	}
}
