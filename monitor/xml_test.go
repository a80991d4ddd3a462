package monitor

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/simplifiedchinese"
	"golang.org/x/text/encoding/unicode"

	"github.com/mulligan-kv/mulligan/internal/base/text"
)

var xmlSamples = map[string]Predicate{
	"figure3.xml": {Name: "figure3", Clauses: []Clause{{Equal("x2", "1"), Equal("y2", "1")}, {Equal("z2", "1")}}},
	"edge.xml": {Name: "10_55", Form: TwoClauses, Clauses: []Clause{
		{Equal("flag10_55_10", "true"), Equal("turn10_55", "10")},
		{Equal("flag10_55_55", "true"), Equal("turn10_55", "55")},
	}},
	"overdrawn.xml": Never("overdrawn", Compare("account/{id}/balance", OpLess, 0), Equal("account/{id}/state", "gelé")),
}

func xmlSample(t testing.TB, name string) string {
	source, err := os.ReadFile(filepath.Join("testdata", name))
	if err != nil {
		t.Fatal(err)
	}
	return string(source)
}

func TestLoadPredicate(t *testing.T) {
	for name, want := range xmlSamples {
		if got, err := LoadPredicate(filepath.Join("testdata", name)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s is %#v, %v; want %#v", name, got, err, want)
		}
	}
	for _, path := range []string{"testdata", "absent.xml", "two\nlines.xml"} {
		_, err := LoadPredicate(path)
		if !errors.Is(err, ErrPredicate) || !strings.HasPrefix(err.Error(), text.Printable(path)+":1: cannot read the file: ") {
			t.Errorf("%q: %v", path, err)
		}
	}
	if _, err := LoadPredicate("absent.xml"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("%v has lost its cause", err)
	}
}

func TestXMLReadsAsTheCleanFileDoes(t *testing.T) {
	replace := func(pairs ...string) func(string) string { return strings.NewReplacer(pairs...).Replace }
	rewrite := func(pattern, with string) func(string) string {
		return func(s string) string { return regexp.MustCompile(pattern).ReplaceAllString(s, with) }
	}
	upper := func(pattern string) func(string) string {
		return func(s string) string { return regexp.MustCompile(pattern).ReplaceAllStringFunc(s, strings.ToUpper) }
	}
	save := func(enc encoding.Encoding, declared string) func(string) string {
		return func(s string) string {
			saved, err := enc.NewEncoder().String(strings.Replace(s, "UTF-8", declared, 1))
			if err != nil {
				t.Fatal(err)
			}
			return saved
		}
	}
	for variant, change := range map[string]func(string) string{
		"byte-order mark":         save(unicode.UTF8BOM, "utf-8"),
		"UTF-16":                  save(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), "UTF-16"),
		"UTF-16 without a mark":   save(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), "UTF-16"),
		"UTF-16 declared UTF-8":   save(unicode.UTF16(unicode.BigEndian, unicode.UseBOM), "UTF-8"),
		"UTF-16 declared Latin-1": save(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), "ISO-8859-1"),
		"UTF-8 declared UTF-16":   save(unicode.UTF8, "UTF-16"),
		"marked, declared 1252":   save(unicode.UTF8BOM, "windows-1252"),
		"Latin-1":                 save(charmap.ISO8859_1, "ISO-8859-1"),
		"windows-1252":            save(charmap.Windows1252, "Windows-1252"),
		"GBK":                     save(simplifiedchinese.GBK, "GBK"),
		"CRLF":                    replace("\n", "\r\n"),
		"CR":                      replace("\n", "\r"),
		"one line":                replace("\n", ""),
		"Ctrl-Z":                  rewrite(`\z`, "\x1a"),
		"blank lines first":       rewrite(`\A`, "\n \n"),
		"comments":                replace("\n", "<!-- <var> -->\n", "<value>1", "<value>1<!-- one -->"),
		"a style sheet":           replace("<predicate>", `<?xml-stylesheet href="a.xsl"?><predicate>`),
		"CDATA":                   replace("<value>", "<value><![CDATA[", "</value>", "]]></value>"),
		"character references":    replace("é", "&#233;"),
		"a namespace":             replace("<predicate>", `<predicate xmlns="urn:p" xmlns:xsi="urn:x" xsi:schemaLocation="urn:p p.xsd">`),
		"prefixes":                rewrite(`<(/?)(\w)`, "<${1}p:$2"),
		"upper case":              upper(`</?\w+>|\w*linear|GraphEdgePredicate|>lt<`),
		"upper-case end tags":     upper(`</\w+>`),
		"padding":                 rewrite(`>([^<\n]+)<`, ">\n\t $1\u00a0\n<"),
		"a root around it":        replace("<predicate>", "<predicates><predicate>", "</predicate>", "</predicate></predicates>"),
		"any address":             rewrite(`(?s)<ip>.*</port>`, "somewhere:3344"),
		"no type or ids":          rewrite(`<(type|id)>\w+</\w+>`, ""),
		"the default subclass":    replace("<type>linear", "<subclass>ConjunctivePredicate</subclass><type>semi-linear"),
	} {
		for name, want := range xmlSamples {
			got, err := ReadPredicate(strings.NewReader(change(xmlSample(t, name))), name)
			if err != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("%s with %s is %v, %v; want %v", name, variant, got, err, want)
			}
		}
	}
}

const xmlVar = "<var><name>x</name><value>1</value></var>"

// inClause puts each of lines on its own line of a clause, from line 2.
func inClause(lines ...string) string {
	return "<predicate><conjClause>\n" + strings.Join(lines, "\n") + "\n</conjClause></predicate>"
}

// beforeClause puts each of lines on its own line of a predicate, from line 2.
func beforeClause(lines ...string) string {
	return "<predicate>\n" + strings.Join(lines, "\n") + "\n<conjClause>" + xmlVar + "</conjClause></predicate>"
}

func TestXMLOps(t *testing.T) {
	for want, spellings := range map[Op][]string{
		OpEqual: {"=", "eq"}, OpNotEqual: {"!=", "NE"},
		OpLess: {"&lt;", "<![CDATA[<]]>", "lt"}, OpAtMost: {"&lt;=", "le"},
		OpGreater: {">", "&gt;", "gt"}, OpAtLeast: {">=", "ge"},
	} {
		for _, op := range spellings {
			source := inClause("<var><value>-2.5</value><op>" + op + "</op><name>x</name></var>")
			got, err := ReadPredicate(strings.NewReader(source), "dir/a.b.xml")
			if err != nil || !reflect.DeepEqual(got, Never("a.b", Compare("x", want, -2.5))) {
				t.Errorf("%s gives %#v, %v; want %s", op, got, err, want)
			}
		}
	}
}

func TestXMLAtItsLimits(t *testing.T) {
	nested := strings.Repeat("<monitorAddr>", maxXMLDepth-1) + strings.Repeat("</monitorAddr>", maxXMLDepth-1)
	source := beforeClause(nested, "<conjClause>", strings.Repeat(xmlVar, MaxLiterals-1), "</conjClause>")
	source += strings.Repeat(" ", MaxFileBytes-len(source))
	if _, err := ReadPredicate(strings.NewReader(source), ""); err != nil {
		t.Error(err)
	}
}

func TestXMLFaults(t *testing.T) {
	good := inClause(xmlVar) // of three lines
	for _, c := range []struct {
		source string
		line   int
		cause  string
	}{
		{"", 1, "no <predicate>"},
		{"\n\nx = 1", 3, `stray text "x = 1" outside`},
		{"<predicate>\n<conjClause>\n" + xmlVar, 2, `ends before "conjClause" is closed`},
		{"<predicate>\n<conjCl", 2, "broken XML: unexpected EOF"},
		{inClause("<var>"), 3, `"conjClause" is closed while "var" of line 2 is open`},
		{good + "\n</predicate>", 4, "never opened"},
		{good + "\n" + good, 4, "a second root"},
		{"\n<!DOCTYPE predicate>" + good, 2, "DOCTYPE"},
		{beforeClause(`<?xml version="1.0"?>`), 2, "may only start the file"},
		{`<?xml version="1.0" encoding="EBCDIC"?>` + good, 1, `unknown encoding "EBCDIC"`},
		{beforeClause("<name>gel\xe9</name>"), 2, "declare its encoding"},
		{beforeClause("<name>gel\uFFFD</name>"), 2, "lost in decoding"},
		{beforeClause("<name>&" + strings.Repeat("a", 999) + ";</name>"), 2, "invalid character entity"},
		{beforeClause("<name>\x1b[2J</name>"), 2, "illegal character"},

		{"\n<invariant/>", 2, `unknown element "invariant"`},
		{"<all>" + good + "\n" + good + "</all>", 4, "a second <predicate>"},
		{"<all>\n<note/>" + good + "</all>", 2, `unknown element "note" outside`},
		{"<all>\nnote" + good + "</all>", 2, `stray text "note"`},
		{`<all n="1">` + good + "</all>", 1, `unknown attribute "n"`},
		{inClause(xmlVar, "<not/>"), 3, `unknown element "not"; <conjClause> holds id, var`},
		{beforeClause("<name>", "<b/></name>"), 3, "<name> holds only text"},
		{inClause(`<var negated="yes"/>`), 2, `unknown attribute "negated"`},
		{inClause(xmlVar, "", " or", xmlVar), 4, `stray text "or" in <conjClause>`},
		{inClause("<var><name>x</name>", "<NAME>y</NAME></var>"), 3, "<var> has a second <name>"},
		{inClause("<var><name>x</name></var>"), 2, "<var> has no <value>"},
		{inClause("<var><value>1</value></var>"), 2, "<var> has no <name>"},
		{inClause(), 1, "<conjClause> has no <var>"},
		{"<predicate/>", 1, "<predicate> has no <conjClause>"},
		{"<predicate>\n<clauseList/></predicate>", 2, "<clauseList> has no <conjClause>"},
		{beforeClause("<clauseList><conjClause>" + xmlVar + "</conjClause></clauseList>"), 3, "outside the <clauseList>"},

		{beforeClause("<type>regular</type>"), 2, `unknown type "regular"`},
		{beforeClause("<subclass>Edge</subclass>"), 2, `unknown subclass "Edge"`},
		{beforeClause("<subclass/>"), 2, `unknown subclass ""`},
		{beforeClause("<subclass>GraphEdgePredicate</subclass>"), 1, "it has only one"},
		{inClause("<var><name>x</name>", "<op>present</op><value/></var>"), 3, `unknown op "present"`},
		{inClause("<var><op><=</op></var>"), 2, "write < as lt"},
		{inClause(xmlVar, "<var><name>x</name><op>lt</op><value>few</value></var>"), 3, `needs a number, not "few"`},
		{inClause(xmlVar, "<var><name/><value/></var>"), 3, "a key has from 1"},
		{inClause("<var><name>x/{</name><value/></var>"), 2, "a brace must"},
		{inClause(xmlVar, xmlVar, "<var><name>y/{id}</name><value/></var>"), 4, "its variables are [id]"},

		{strings.Repeat("<a>\n", maxXMLDepth+1), maxXMLDepth + 1, "deeper than the limit of 16"},
		{inClause(strings.Repeat(xmlVar+"\n", MaxLiterals+1)), MaxLiterals + 2, "limit of 1024 <var>"},
		{good + strings.Repeat(" ", MaxFileBytes), 3, "larger than the limit of 1048576 bytes"},
	} {
		for _, ending := range []string{"\n", "\r\n", "\r"} {
			_, err := ReadPredicate(strings.NewReader(strings.ReplaceAll(c.source, "\n", ending)), "p.xml")
			got := fmt.Sprint(err)
			if !errors.Is(err, ErrPredicate) || !strings.HasPrefix(got, fmt.Sprintf("p.xml:%d: ", c.line)) ||
				!strings.Contains(got, c.cause) || len(got) > 200 {
				t.Errorf("%.80q with %q gives %s; want line %d and %q", c.source, ending, got, c.line, c.cause)
			}
		}
	}
}

func FuzzReadPredicate(f *testing.F) {
	for name := range xmlSamples {
		f.Add([]byte(xmlSample(f, name)))
	}
	f.Add([]byte(`<?xml version="1.0" encoding="latin1"?><all xmlns:p="u">` + inClause(xmlVar, "<!-- \xe9 --><![CDATA[ ]]>") + "</all>"))
	located := regexp.MustCompile(`^p\.xml:[1-9]\d*: .`)
	f.Fuzz(func(t *testing.T, source []byte) {
		p, err := ReadPredicate(bytes.NewReader(source), "p.xml")
		if err == nil {
			if err := p.Validate(); err != nil {
				t.Fatalf("it was read, but: %v", err)
			}
			return
		}
		if got := err.Error(); !errors.Is(err, ErrPredicate) || !located.MatchString(got) || !prints(got) {
			t.Fatalf("the error is %q", got)
		}
	})
}

func prints(s string) bool {
	return utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return !strconv.IsPrint(r) })
}
