package monitor

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/mulligan-kv/mulligan/kv"
)

// withRows runs test in virtual time, on a store that holds rows.
func withRows(t *testing.T, rows map[string]string, test func(*testing.T, *kv.Cluster)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		store, err := kv.Open(kv.Config{Nodes: 1, NoSync: true})
		if err != nil {
			t.Fatal(err)
		}
		defer store.Close()
		client, _ := store.Client(kv.ClientConfig{})
		defer client.Close()
		var writes []kv.Write
		for key, value := range rows {
			writes = append(writes, kv.Write{Key: key, Value: []byte(value)})
		}
		if err := client.Write(t.Context(), writes...); err != nil {
			t.Fatal(err)
		}
		test(t, store)
	})
}

func TestWatchWarnsOfTheStoreAsItStands(t *testing.T) {
	rows := map[string]string{
		"state/a": `"fine"`, "text": "fine\x1b", "n": "3", "list": "[1]", "star/*": "1",
		"mixed/a": "none", "mixed/b": "2",
		"stock/a": `{"count":1,"name":"x","ok":true,"size":{"w":1},"gone":null}`, "stock/b": `{"late":1}`,
	}
	less := func(key string) Literal { return Compare(key, OpLess, 0) }
	withRows(t, rows, func(t *testing.T, store *kv.Cluster) {
		for _, c := range []struct {
			literal Literal
			cause   string // empty if there is to be no warning
		}{
			{Equal("state/{id}", "oversold"), `state/a holds "fine", which is a JSON string, quotes and all; to compare its content, write In(".") or <field>.</field>`},
			{Literal{Key: "state/a", Op: OpNotEqual, Value: "fine"}, "a JSON string"},
			{less("stock/{id}"), `a JSON object; name one of its fields with In or <field>: "count", "gone", "name", "ok", "size"`},
			{less("stock/{id}").In("size"), `holds {"w":1}, which is a JSON object; name one of its fields with In or <field>: "size.w"`},
			{less("stock/{id}").In("Count"), "no row has that field"},
			{less("stock/{id}").In("count.x"), `the path ends at In("count")`},
			{less("stock/{id}").In("name"), `that field of stock/a holds "x", which is not a number`},
			{Equal("stock/{id}", "True").In("ok"), "a boolean; compare it with a boolean"},
			{less("list"), `name an element, as with In("0")`},
			{less("text"), `text holds the text "fine\x1b", which is not a number`},
			{Equal("text", "x").In("."), "not JSON and has no fields; to compare all of it, name no field"},
			{less("n").In("count"), "a number and has no fields"},
			{less("stock/*"), "as in stock/{name}"},
			{Literal{Key: "held/?/[0-9]", Op: OpPresent}, "as in held/{name}/{name2}"},

			{literal: Equal("state/{id}", "oversold").In(".")},
			{literal: Equal("state/{id}", `"oversold"`)},
			{literal: Equal("n", "none")},
			{literal: less("mixed/{id}")},
			{literal: less("stock/{id}").In("late")},
			{literal: less("stock/{id}").In("gone")},
			{literal: Literal{Key: "stock/{id}", Op: OpPresent, Field: "error"}},
			{literal: Satisfies("stock/{id}", evenLength)},
			{literal: less("star/*")},
			{literal: less("page?id={id}")},
			{literal: less("unwritten/{id}")},
		} {
			var got []string
			watch, err := Start(t.Context(), store, Config{
				Predicates:  []Predicate{{Name: "p", Clauses: []Clause{{c.literal}, {c.literal}}}},
				OnViolation: func(Violation) {},
				OnWarning:   func(w Warning) { got = append(got, w.String()) },
			})
			if err != nil {
				t.Fatal(err)
			}
			watch.Close()
			if len(got) != min(len(c.cause), 1) || len(got) == 1 && !strings.Contains(got[0], c.cause) {
				t.Errorf("%v: got %q, want %q", c.literal, got, c.cause)
			}
		}
	})
}

func TestScanThatReachesItsBoundWarnsOfNothing(t *testing.T) {
	rows := map[string]string{}
	for i := range maxScanKeys + 1 {
		rows[fmt.Sprint("k/", i)] = "text"
	}
	withRows(t, rows, func(t *testing.T, store *kv.Cluster) {
		var got []string
		a := StartAudit(t.Context(), store, []Predicate{
			Never("wide", Compare("k/{id}", OpLess, 0)),
			Never("unmatched", Compare("k/{id}/n", OpLess, 0)),
			Never("narrow", Compare("k/9999", OpLess, 0)),
		}, func(w Warning) { got = append(got, w.Predicate) })
		if a.End(t.Context(), true); !slices.Equal(got, []string{"narrow"}) {
			t.Errorf("warned of %q", got)
		}
	})
}

func TestWritesAreWarnedOfBeforeTheEnd(t *testing.T) {
	withRows(t, map[string]string{"n": "1"}, func(t *testing.T, store *kv.Cluster) {
		warnings := 0
		a := StartAudit(t.Context(), store, []Predicate{Never("p", Equal("k", "on"), Equal("n", "2"))}, func(Warning) { warnings++ })
		defer a.End(t.Context(), true)
		synctest.Wait()
		value := []byte(`"off"`)
		for i := 1; i <= 2*enoughMisfits; i++ {
			if a.Observe("k", value); warnings != min(i/enoughMisfits, 1) {
				t.Fatalf("%d warnings after %d writes", warnings, i)
			}
		}
		if n := testing.AllocsPerRun(10, func() { a.Observe("k", value) }); n > 0 || a.open.Load() > 0 {
			t.Errorf("%v allocations with %d literals open", n, a.open.Load())
		}
	})
}
