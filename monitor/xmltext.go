package monitor

import (
	"bytes"
	"encoding/xml"
	"errors"
	"io"
	"strings"

	"golang.org/x/text/encoding/htmlindex"

	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// newXMLDecoder returns a decoder of r, whatever its encoding and line endings.
func newXMLDecoder(r io.Reader) (*xml.Decoder, error) {
	raw, err := io.ReadAll(io.LimitReader(r, MaxFileBytes+1))
	if err != nil {
		return nil, err
	}
	// Too large a file is decoded all the same, to find the line that passes the limit.
	source, err := text.ReadAll(bytes.NewReader(raw), len(raw))
	if err != nil {
		return nil, err
	}
	if len(raw) > MaxFileBytes {
		return nil, faultAt(1+bytes.Count(source, []byte("\n")), "the file is larger than the limit of %d bytes", MaxFileBytes)
	}
	const endOfFile = "\x1a" // as DOS programs mark it
	d := xml.NewDecoder(bytes.NewReader(bytes.TrimSuffix(source, []byte(endOfFile))))

	// An editor that saves a file in another encoding leaves its declaration as it was,
	// so the declaration counts only where the bytes do not say otherwise.
	declared := bytes.HasPrefix(bytes.TrimSpace(raw), []byte("<?xml"))
	d.CharsetReader = func(label string, r io.Reader) (io.Reader, error) {
		if !declared || alreadyUTF8(label) {
			return r, nil
		}
		enc, err := htmlindex.Get(label)
		if err != nil {
			line, _ := d.InputPos()
			return nil, faultAt(line, "unknown encoding %s; save the file as UTF-8", text.Quote(label))
		}
		return enc.NewDecoder().Reader(r), nil
	}
	return d, nil
}

// alreadyUTF8 reports whether a declaration of label, if it could be read as ASCII,
// leaves nothing to decode.
func alreadyUTF8(label string) bool {
	label = strings.ToLower(label)
	return strings.HasPrefix(label, "utf") || label == "unicode" || strings.HasSuffix(label, "ascii")
}

// decoderFault restates an error of encoding/xml, which may repeat any amount of the
// file just as it is.
func decoderFault(line int, err error) error {
	if fault, ok := errors.AsType[*fileError](err); ok {
		return fault
	}
	cause := strings.TrimPrefix(err.Error(), "xml: ")
	if syntax, ok := errors.AsType[*xml.SyntaxError](err); ok {
		cause = syntax.Msg
	}
	if cause == "invalid UTF-8" {
		cause += "; save the file as UTF-8, or declare its encoding"
	}
	const maxBytes = 100
	if len(cause) > maxBytes {
		cause = cause[:maxBytes] + "..."
	}
	return faultAt(line, "broken XML: %s", text.Printable(cause))
}
