package monitor

import (
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/rule"
)

func TestFieldsHold(t *testing.T) {
	not := func(value string) Literal { return Literal{Key: "k", Op: OpNotEqual, Value: value} }
	present, negative := Literal{Key: "k", Op: OpPresent}, Compare("k", OpLess, 0)
	for _, c := range []struct {
		literal Literal
		row     string
		want    bool
	}{
		{Equal("k", "oversold"), `"oversold"`, false},
		{Equal("k", "oversold").In("."), `"oversold"`, true},
		{Equal("k", "oversold").In("."), `oversold`, false},
		{Equal("k", "a<b").In("."), ` "a\u003cb" `, true},
		{Equal("k", "").In("s"), `{"s":""}`, true},
		{Equal("k", "true").In("ok"), `{"ok": true }`, true},
		{Equal("k", "1.50").In("n"), `{"n":1.5}`, true},
		{Equal("k", "1.50").In("n"), `{"n":"1.5"}`, false},
		{Equal("k", "9007199254740993").In("n"), `{"n":9007199254740992}`, false},
		{Equal("k", "9007199254740993").In("n"), `{"n":9007199254740993}`, true},
		{Equal("k", "null").In("n"), `{"n":null}`, false},
		{Equal("k", "b").In("tags.1"), `{"tags":["a","b"]}`, true},
		{Equal("k", "b").In("1"), `{"1":"b"}`, true},
		{Equal("k", "1").In(`a\.b.c\\`), `{"a.b":{"c\\":1}}`, true},
		{negative.In("count"), `{"count":-1}`, true},
		{negative.In("count"), `{"count":"-1"}`, true},
		{negative.In("count"), `{"count":0}`, false},
		{negative.In("count"), `{"Count":-1}`, false},
		{negative.In("count"), `{"count":-1`, false},
		{negative.In("count"), `-1`, false},
		{not("1.0").In("n"), `{"n":1}`, false},
		{not("1").In("n"), `{"n":2}`, true},
		{not("1").In("n"), `{}`, false},
		{present.In("n"), `{"n":false}`, true},
		{present.In("n"), `{"n":null}`, false},
		{present.In("1"), `[0]`, false},
		{present.In("-1"), `[0]`, false},
		{present.In("."), ``, false},
		{Satisfies("k", evenLength).In("s"), `{"s":"\n."}`, true},
		{Satisfies("k", evenLength).In("s"), `{}`, false},
	} {
		holds, err := c.literal.term().Test()
		if err != nil {
			t.Fatal(err)
		}
		if got := holds([]byte(c.row)); got != c.want {
			t.Errorf("%v, of %s: got %v", c.literal, c.row, got)
		}
	}
}

func TestBadPathsAreRefused(t *testing.T) {
	for field, cause := range map[string]string{
		"a..b":                         "a name on each side",
		".a":                           "a name on each side",
		"a.":                           "a name on each side",
		`a\`:                           "a backslash must",
		`a\b`:                          "a backslash must",
		strings.Repeat("a.", 32) + "a": "at most 32 names",
		strings.Repeat("a", 1025):      "at most 1024 bytes",
	} {
		err := Never("p", Equal("k", "1").In(field)).Validate()
		if !errors.Is(err, ErrPredicate) || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q: got %v, want %q", field, err, cause)
		}
	}
}

func TestFieldIsShownAndPortable(t *testing.T) {
	p := Never("p", Equal("a", "on").In("."), Satisfies("b", evenLength).In("x.y"))
	if got, want := Portable([]Predicate{p})[0].String(), `violated when a as JSON = "on" and x.y in b is present`; got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestFieldInXML(t *testing.T) {
	read := func(field string) (Predicate, error) {
		return ReadPredicate(strings.NewReader("<predicate><conjClause>\n<var><name>k</name>"+field+"<value>1</value></var></conjClause></predicate>"), "p.xml")
	}
	if got, err := read("<FIELD> size.Width </FIELD>"); err != nil || !reflect.DeepEqual(got, Never("p", Equal("k", "1").In("size.Width"))) {
		t.Errorf("got %v, %v", got, err)
	}
	for field, cause := range map[string]string{"<field/>": "p.xml:2: <field> is empty", "<field>a.</field>": `p.xml:2: bad predicate "p": key "k": field "a."`} {
		if _, err := read(field); !errors.Is(err, ErrPredicate) || !strings.HasPrefix(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
}

func TestTypesVouchForFields(t *testing.T) {
	type Base struct{ ID int }
	type row struct {
		*Base
		Count  int `json:"count,omitempty"`
		Hidden int `json:"-"`
		Parts  []*row
		Extra  map[string]int
		When   time.Time
	}
	for field, want := range map[string]fit{
		"count": fieldEmpty, "ID": fieldEmpty, "Parts.3.count": fieldEmpty,
		"Count": fieldUndeclared, "Hidden": fieldUndeclared, "Parts.count": fieldUndeclared, "count.x": fieldUndeclared,
		"Extra.x": keyOnly, "When.x": keyOnly,
	} {
		if p, _ := rule.ParsePath(field); fitOfType(p, reflect.TypeFor[*row]()) != want {
			t.Errorf("%s does not have fit %d", field, want)
		}
	}
}
