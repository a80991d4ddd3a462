package text

import (
	"bytes"
	"fmt"
	"io"
)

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
	decoded, err := Decode(bytes.NewReader(raw))
	if err != nil {
		return nil, err
	}
	all, err := io.ReadAll(decoded)
	all = bytes.ReplaceAll(all, []byte("\r\n"), []byte("\n"))
	return bytes.ReplaceAll(all, []byte("\r"), []byte("\n")), err
}
