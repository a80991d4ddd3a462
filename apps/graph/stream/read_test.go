package stream_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/iotest"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/graph/stream"
)

func collect(ctx context.Context, r io.Reader, opts stream.Options) (changes []graph.Change, _ error) {
	err := stream.Read(r, "in", opts)(ctx, func(c graph.Change) error {
		changes = append(changes, c)
		return nil
	})
	return changes, err
}

// brief writes changes as "+a|b|1 -a|b".
func brief(changes []graph.Change) string {
	var words []string
	for _, c := range changes {
		if c.Remove {
			words = append(words, fmt.Sprintf("-%s|%s", c.From, c.To))
		} else {
			words = append(words, fmt.Sprintf("+%s|%s|%v", c.From, c.To, c.Weight))
		}
	}
	return strings.Join(words, " ")
}

func gzipped(s string) string {
	var packed bytes.Buffer
	z := gzip.NewWriter(&packed)
	_, _ = z.Write([]byte(s)) // a Buffer never fails
	_ = z.Close()
	return packed.String()
}

type readCase struct{ text, changes, fault string }

var changeCases = []readCase{
	{"", "", ""},
	{"+ a b\n+ b c 2.5\n- a b", "+a|b|1 +b|c|2.5 -a|b", ""},
	{"\ufeff# note\r\n\r\n  +  a\tb  0 # why\r\n% end\r\n", "+a|b|0", ""},
	{`+ "New York" "say ""hi""" 3`, `+New York|say "hi"|3`, ""},
	{"+\tNew York\tBoston\n+\ta b\n-\t\ta\t\tb\n", "+New York|Boston|1 +a|b|1 -a|b", ""},
	{"+,a b,c,2\n-,a b,c,\n", "+a b|c|2 -a b|c", ""},
	{"\"+\";a;b;1,500\n", "+a|b|1.5", ""},
	{"+ 7.0 -8\n", "+7|-8|1", ""},
	{"\xff\xfe+\x00 \x00\xe9\x00 \x00b\x00\n\x00", "+é|b|1", ""},
	{gzipped("+ a b\n"), "+a|b|1", ""},
	{strings.TrimSuffix(gzipped("+ a b\n+ b c"), "\x00"), "+a|b|1", "in: the gzip data is cut short"},
	{"+ a b\n\na b\n+ c d\n", "+a|b|1", `in:3: "a b" is not a change`},
	{"+a b\n", "", "is not a change"},
	{"-1 2 3\n", "", "is not a change"},
	{"+ a #b\n", "", "does not name two vertices"},
	{"- a b 1\n", "", "too many fields"},
	{"+ New York Boston\n", "", `the weight "Boston" is not a number`},
	{"+\tNew York\t5\n", "", "may end in a name or in a weight"},
	{"+ a b -1\n", "", "negative"},
	{"+ a b NaN\n", "", "not finite"},
	{"+ a b 1,234\n", "", "may be decimal"},
	{"+ \"a b\n", "", "quote is not closed"},
	{"+ \"\" b\n", "", "no name"},
	{"#NAME?\n", "", "spreadsheet's error"},
	{"+ a b\n+ a\x00 b\n", "+a|b|1", "in:2: binary"},
	{"+ a " + strings.Repeat("b", graph.MaxStoredNameBytes+1), "", "at most 1024"},
}

// timedCases expire after ten seconds.
var timedCases = []readCase{
	{"a b 0\nb a 5\nc d 14.999\ne f 15\n", "+a|b|1 +c|d|1 -a|b +e|f|1", ""},
	{"a b 0\na b 10\na b 50\n", "+a|b|1", ""},
	{"a b 20\nc d 11\ne f 10\na b 12\ng h 21\n", "+a|b|1 +c|d|1 -c|d +g|h|1", ""},
	{"a b 1700000000.1\nc d 1700000010.099999999\ne f 1.7000000102e+09\n", "+a|b|1 +c|d|1 -a|b +e|f|1", ""},
	{"a,b,2026-01-02T15:04:05Z\nc d,e,2026-01-02 17:04:15+02:00\n", "+a|b|1 -a|b +c d|e|1", ""},
	{"a b 2026-01-02T15:04:05+0000\nc d 2026-01-02T17:04:15+02\n", "+a|b|1 -a|b +c|d|1", ""},
	{"Calls,,\na,b,1\n", "", "if it is a title"},
	{"who;whom;when\na;b;1,5\nwho;whom;when\nc;d;11,5\n", "+a|b|1 -a|b +c|d|1", ""},
	{"time\ttarget\tsource\n1\t2\t3\n", "+3|2|1", ""},
	{"when,from,to\n1,2,3\n", "+2|3|1", ""},
	{",src,dst,rating,timestamp\n0,a,b,4,100\n", "+a|b|1", ""},
	{"a\tb\t1\nc  d\t2\n", "+a|b|1 +c|d|1", ""},
	{"a b 1700000000\nc d 1700000000000\n", "+a|b|1", `in:2: the time "1700000000000" is too large for Unix seconds; if it is in milliseconds`},
	{"a b 1.7e+12\n", "", "milliseconds"},
	{"a b 2026-01-02T15:04:05\n", "", "with its zone"},
	{"a b 01/02/2026\n", "", "is not a time"},
	{"a b 1 1700000000\n", "", "not two names and a time"},
	{"+ a b\n", "", "is not a time"},
	{"a b 1\nc,d,2\n", "+a|b|1", "in:2: "},
	{"source,target,weight\na,b,1\n", "", "does not say where"},
}

func TestRead(t *testing.T) {
	for expire, cases := range map[time.Duration][]readCase{0: changeCases, 10 * time.Second: timedCases} {
		for _, c := range cases {
			for _, r := range []io.Reader{strings.NewReader(c.text), iotest.OneByteReader(strings.NewReader(c.text))} {
				changes, err := collect(t.Context(), r, stream.Options{Expire: expire})
				_, isInput := errors.AsType[*graph.InputError](err)
				if brief(changes) != c.changes || c.fault == "" && err != nil || c.fault != "" && (!isInput || !strings.Contains(err.Error(), c.fault)) {
					t.Errorf("%.80q gives %q and %v, want %q and %q", c.text, brief(changes), err, c.changes, c.fault)
				}
			}
		}
	}
}

// A reader that waited for more than a line would leave this test stuck.
func TestEachLineIsEmittedAsItArrives(t *testing.T) {
	for _, packed := range []bool{false, true} {
		for expire, format := range map[time.Duration]string{0: "+ a %d\n", time.Hour: "a %d 5\r"} {
			ctx, cancel := context.WithCancel(t.Context())
			r, w := io.Pipe()
			changes, ended := make(chan graph.Change, 1), make(chan error)
			go func() {
				ended <- stream.Read(r, "in", stream.Options{Expire: expire})(ctx, func(c graph.Change) error {
					changes <- c
					return nil
				})
			}()
			z := gzip.NewWriter(w)
			for i := range 3 {
				if packed {
					fmt.Fprintf(z, format, i)
					check(t, z.Flush())
				} else {
					fmt.Fprintf(w, format, i)
				}
				if c := <-changes; c.To != fmt.Sprint(i) {
					t.Errorf("line %d gives %+v", i, c)
				}
			}
			cancel()
			if err := <-ended; !errors.Is(err, context.Canceled) {
				t.Errorf("a cancelled read ends with %v", err)
			}
			check(t, w.Close())
		}
	}
}

// The twin keeps every row, and works out which edges are alive from all of them.
func TestExpiryAgreesWithAPlainTwin(t *testing.T) {
	for seed := range uint64(100) {
		random := rand.New(rand.NewPCG(seed, 0))
		directed, span, disorder := seed%2 == 0, 1+random.IntN(20), 1+random.IntN(30)
		var rows strings.Builder
		lastSeen, newest := map[ends]int{}, 0
		for i := range 60 {
			from, to, at := fmt.Sprint(random.IntN(5)), fmt.Sprint(random.IntN(5)), i+random.IntN(disorder)
			fmt.Fprintln(&rows, from, to, at)
			e := endsOf(from, to, directed)
			lastSeen[e], newest = max(lastSeen[e], at), max(newest, at)
			want := map[ends]bool{}
			for e, seen := range lastSeen {
				if seen > newest-span {
					want[e] = true
				}
			}

			changes, err := collect(t.Context(), strings.NewReader(rows.String()), stream.Options{Expire: time.Duration(span) * time.Second, Directed: directed})
			check(t, err)
			got := map[ends]bool{}
			for _, c := range changes {
				e := endsOf(c.From, c.To, directed)
				if got[e] != c.Remove {
					t.Fatalf("seed %d: %+v changes nothing", seed, c)
				}
				got[e] = !c.Remove
			}
			maps.DeleteFunc(got, func(_ ends, alive bool) bool { return !alive })
			if !maps.Equal(got, want) {
				t.Fatalf("seed %d: the edges are %v, want %v, after\n%s", seed, got, want, &rows)
			}
		}
	}
}

func prints(message string) bool {
	return utf8.ValidString(message) && !strings.ContainsFunc(message, func(r rune) bool { return !unicode.IsPrint(r) })
}

func FuzzRead(f *testing.F) {
	for _, c := range changeCases {
		f.Add(c.text, false)
	}
	for _, c := range timedCases {
		f.Add(c.text, true)
	}
	f.Fuzz(func(t *testing.T, input string, timed bool) {
		opts := stream.Options{Warn: func(warning string) {
			if !prints(warning) {
				t.Errorf("the warning %q is not safe to print", warning)
			}
		}}
		if timed {
			opts.Expire = 10 * time.Second
		}
		changes, err := collect(t.Context(), strings.NewReader(input), opts)
		for _, c := range changes {
			check(t, c.Check())
		}
		if _, isInput := errors.AsType[*graph.InputError](err); err != nil && (!isInput || !prints(err.Error())) {
			t.Errorf("the error is %T, %q", err, err)
		}
	})
}
