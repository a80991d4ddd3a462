// Package text reads text files as people save them, and makes what they hold
// safe to repeat in a message.
//
// It decodes only what a file itself marks. A legacy code page leaves no mark,
// and a wrong guess would change names in silence, so such bytes pass through
// untouched: the caller names the encoding to [Decode], or checks with [Valid]
// the text that it keeps, or has a [CodePage] guess and tells the user so.
package text

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const (
	byteOrderMark = "\uFEFF"
	sniffBytes    = 512
)

// Decode returns the text of r as UTF-8, without a byte-order mark. It knows
// UTF-8, UTF-16 and UTF-32 by their marks, and unmarked UTF-16 by its zero
// bytes. If name is not empty, text without a mark is taken to be in that encoding.
func Decode(r io.Reader, name string) (io.Reader, error) {
	return decode(r, name, (*bufio.Reader).Peek)
}

// DecodeLive is [Decode] for text that may arrive slowly. It waits for no more than the first line.
func DecodeLive(r io.Reader, name string) (io.Reader, error) {
	return decode(r, name, PeekLive)
}

// PeekLive is r.Peek(n), but returns fewer bytes and no error once it has a line ending and would have to wait for more.
func PeekLive(r *bufio.Reader, n int) ([]byte, error) {
	for {
		head, err := r.Peek(min(r.Buffered(), n))
		if err != nil || len(head) == n || bytes.ContainsAny(head, "\r\n") {
			return head, err
		}
		if head, err = r.Peek(len(head) + 1); err != nil {
			return head, err
		}
	}
}

func decode(r io.Reader, name string, peek func(*bufio.Reader, int) ([]byte, error)) (io.Reader, error) {
	br := bufio.NewReader(r)
	head, err := peek(br, sniffBytes)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	enc, mark := detect(head)
	if name != "" && mark == 0 {
		if enc, err = htmlindex.Get(name); err != nil {
			return nil, err
		}
	}
	if _, err := br.Discard(mark); err != nil {
		return nil, err
	}
	if enc == nil {
		return br, nil
	}
	return enc.NewDecoder().Reader(br), nil
}

// KnownEncoding reports whether name is one that browsers know an encoding by.
func KnownEncoding(name string) bool {
	_, err := htmlindex.Get(name)
	return err == nil
}

// detect returns the encoding of text that starts with head, nil for UTF-8,
// and the length of its byte-order mark.
func detect(head []byte) (enc encoding.Encoding, mark int) {
	little := unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	big := unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	for _, m := range []struct {
		mark string
		enc  encoding.Encoding
	}{
		{byteOrderMark, nil},
		// This mark starts with that of UTF-16, so it is tried first.
		{"\xff\xfe\x00\x00", utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)},
		{"\x00\x00\xfe\xff", utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)},
		{"\xff\xfe", little},
		{"\xfe\xff", big},
	} {
		if bytes.HasPrefix(head, []byte(m.mark)) {
			return m.enc, len(m.mark)
		}
	}

	// In UTF-16, one particular byte of every ASCII character is zero.
	var zeros [2]int
	for i, b := range head {
		if b == 0 {
			zeros[i%2]++
		}
	}
	switch {
	case zeros[1] > len(head)/8 && zeros[1] > 8*zeros[0]:
		return little, 0
	case zeros[0] > len(head)/8 && zeros[0] > 8*zeros[1]:
		return big, 0
	}
	return nil, 0
}

// Valid reports whether b is UTF-8 without U+FFFD, the character that decoders,
// [Decode] among them, leave in place of what they could not read.
func Valid(b []byte) bool {
	return !bytes.ContainsRune(b, utf8.RuneError)
}

// ReadAll returns the text of a small file as UTF-8 with LF line endings. It
// refuses one of more than limit bytes without reading the rest.
func ReadAll(r io.Reader, limit int) ([]byte, error) {
	raw, err := io.ReadAll(io.LimitReader(r, int64(limit)+1))
	if err != nil {
		return nil, err
	}
	if len(raw) > limit {
		return nil, fmt.Errorf("larger than the limit of %d bytes", limit)
	}
	decoded, err := Decode(bytes.NewReader(raw), "")
	if err != nil {
		return nil, err
	}
	all, err := io.ReadAll(decoded)
	all = bytes.ReplaceAll(all, []byte("\r\n"), []byte("\n"))
	return bytes.ReplaceAll(all, []byte("\r"), []byte("\n")), err
}

// WholeCharacters returns the length of b without any UTF-8 character at its end that more bytes may complete.
func WholeCharacters(b []byte) int {
	for i := len(b) - 1; i >= max(0, len(b)-utf8.UTFMax); i-- {
		if utf8.RuneStart(b[i]) && !utf8.FullRune(b[i:]) {
			return i
		}
	}
	return len(b)
}
