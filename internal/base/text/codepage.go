package text

import (
	"errors"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
)

var (
	errMixed    = errors.New("UTF-8 is mixed with another encoding, so a guess could confuse names")
	errCodePage = errors.New("neither UTF-8 nor windows-1252")
)

// A CodePage reads the lines of one file as UTF-8 or, where they are not, as
// windows-1252. It refuses a guess that could make different texts equal.
type CodePage struct {
	unicode, legacy bool // what the lines beyond ASCII have been
}

// Decode returns line as UTF-8, and whether that took a guess.
func (c *CodePage) Decode(line []byte) (decoded []byte, guessed bool, err error) {
	if isASCII(line) {
		return line, false, nil
	}
	valid := utf8.Valid(line)
	c.unicode, c.legacy = c.unicode || valid, c.legacy || !valid
	switch {
	case c.unicode && c.legacy:
		return nil, false, errMixed
	case valid:
		return line, false, nil
	}
	for i, b := range line {
		r := charmap.Windows1252.DecodeByte(b)
		// A no-break space is trimmed as padding, yet other code pages end words with its byte.
		if r == utf8.RuneError || r == '\u00a0' && i > 0 && line[i-1] > b {
			return nil, false, errCodePage
		}
		decoded = utf8.AppendRune(decoded, r)
	}
	return decoded, true, nil
}

func isASCII(b []byte) bool {
	var all byte
	for _, c := range b {
		all |= c
	}
	return all < utf8.RuneSelf
}
