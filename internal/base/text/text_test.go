package text

import (
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
)

func TestDecode(t *testing.T) {
	for _, tt := range []struct{ name, in, want string }{
		{"empty", "", ""},
		{"UTF-8", "aé", "aé"},
		{"marked UTF-8", "\xef\xbb\xbfaé", "aé"},
		{"UTF-16LE", "\xff\xfea\x00\xe9\x00", "aé"},
		{"UTF-16BE", "\xfe\xff\x00a\x00\xe9", "aé"},
		{"unmarked UTF-16LE", "a\x00\xe9\x00", "aé"},
		{"unmarked UTF-16BE", "\x00a\x00\xe9", "aé"},
		{"UTF-32LE", "\xff\xfe\x00\x00\xe9\x00\x00\x00", "é"},
		{"UTF-32BE", "\x00\x00\xfe\xff\x00\x00\x00\xe9", "é"},
		{"code page", "a\xe9", "a\xe9"},
		{"binary", "\x01\x00\x00\x00", "\x01\x00\x00\x00"},
	} {
		r, err := Decode(iotest.OneByteReader(strings.NewReader(tt.in)), "")
		if err != nil {
			t.Fatal(err)
		}
		if got, err := io.ReadAll(r); err != nil || string(got) != tt.want {
			t.Errorf("%s: got %q, %v; want %q", tt.name, got, err, tt.want)
		}
	}
}

func TestLines(t *testing.T) {
	for _, tt := range []struct {
		in   string
		end  error // what the reader gives after in
		want []string
		err  error
	}{
		{"", io.EOF, nil, io.EOF},
		{"a\nb\r\nc\rd", io.EOF, []string{"a", "b", "c", "d"}, io.EOF},
		{"\r\n\n\r\r\n", io.EOF, []string{"", "", "", ""}, io.EOF},
		{"a\n\uFEFFb\nc\x1a", io.EOF, []string{"a", "b", "c"}, io.EOF},
		{"abcd\r\nabcd\r\nabcde\n", io.EOF, []string{"abcd", "abcd"}, ErrLongLine},
		{"a\nb\x00\n", io.EOF, []string{"a"}, ErrBinary},
		{"a\nb", io.ErrUnexpectedEOF, []string{"a"}, io.ErrUnexpectedEOF},
	} {
		for _, r := range []io.Reader{strings.NewReader(tt.in), iotest.OneByteReader(strings.NewReader(tt.in))} {
			lines := NewLines(io.MultiReader(r, iotest.ErrReader(tt.end)), 4)
			var got []string
			line, err := lines.Next()
			for ; err == nil; line, err = lines.Next() {
				got = append(got, string(line))
			}
			if !slices.Equal(got, tt.want) || !errors.Is(err, tt.err) || lines.Number() != len(got)+1 {
				t.Errorf("%q: got %q, then %v at line %d; want %q, then %v", tt.in, got, err, lines.Number(), tt.want, tt.err)
			}
		}
	}
}

func TestQuoting(t *testing.T) {
	long := strings.Repeat("é", 40)
	for _, tt := range []struct{ in, quoted, printable string }{
		{"", `""`, `""`},
		{`C:\a b`, `"C:\\a b"`, `C:\a b`},
		{"a\x1b\n", `"a\x1b\n"`, `"a\x1b\n"`},
		{"\x9b", `"\x9b"`, `"\x9b"`},
		{long + "z", `"` + long + `"...`, long + "z"},
	} {
		if q, p := Quote(tt.in), Printable(tt.in); q != tt.quoted || p != tt.printable {
			t.Errorf("%q: got %s and %s, want %s and %s", tt.in, q, p, tt.quoted, tt.printable)
		}
	}
}
