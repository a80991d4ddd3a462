package formats

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// documentOpenings know the formats that are not made of lines, once any comments are passed.
var documentOpenings = []struct {
	format  Format
	pattern *regexp.Regexp
}{
	{FormatGraphML, regexp.MustCompile(`(?is)^\s*(<[?!][^>]*>\s*|<!--.*?-->\s*|\]>\s*)*<(\w+:)?graphml\b`)},
	{FormatGEXF, regexp.MustCompile(`(?is)^\s*(<[?!][^>]*>\s*|<!--.*?-->\s*|\]>\s*)*<(\w+:)?gexf\b`)},
	{FormatJSON, regexp.MustCompile(`(?s)^(\s|(#|//)[^\r\n]*[\r\n]|/\*.*?\*/)*\{\s*"[^"\n]*"\s*:`)},
	{FormatGML, regexp.MustCompile(`(?i)^(\s|#[^\r\n]*[\r\n]|(creator|version|comment)\s+("[^"]*"|\S+)\s)*graph\s*\[`)},
	{FormatDOT, regexp.MustCompile(`(?is)^(\s|(#|//)[^\r\n]*[\r\n]|/\*.*?\*/)*(strict\s+)?(di)?graph(\s+[^\s{"]+|\s*"[^"]*")?\s*\{(\s*[^'\s}]|\s*\}\s*$)`)},
}

func (f Format) isDocument() bool {
	return slices.Contains([]Format{FormatGraphML, FormatGEXF, FormatJSON, FormatGML, FormatDOT}, f)
}

func documentFormat(head []byte) Format {
	for _, o := range documentOpenings {
		if o.pattern.Match(head) {
			return o.format
		}
	}
	return ""
}

var (
	errTooDeep        = fmt.Errorf("nested more than %d deep; flatten it", MaxNesting)
	errManyAttributes = fmt.Errorf("more than %d attributes in one place; remove some", maxShared)
	errTwoGraphs      = errors.New("a second graph; keep one graph a file")
	errCutShort       = errors.New("the file ends in the middle of the graph; save or copy it again")
)

// A document gathers a graph whose vertices have ids and perhaps labels, and whose edges have attributes.
type document struct {
	in  *input
	out *collector
	// By vertex, so far as they go.
	labels   []string
	declared []bool
	// implicit says that an edge is enough to make a vertex.
	implicit bool
	weight   string // the attribute that has been taken for it
	ignored  string // one that might have been
}

// An attribute is one of a vertex or an edge. Its key is in lower case.
type attribute struct{ key, value string }

func valueOf(attributes []attribute, key string) string {
	for _, a := range slices.Backward(attributes) { // a later one overrides a default
		if a.key == key {
			return a.value
		}
	}
	return ""
}

func (d *document) vertex(id string) (csr.Vertex, error) {
	if id == "" {
		return 0, errors.New("a vertex has no id, or an edge lacks an end; give it one")
	} else if !text.Valid([]byte(id)) {
		return 0, notUnicode([]byte(id))
	}
	return d.out.vertex([]byte(id))
}

// node declares a vertex. It is labelled by its label, or else by its name, which is where igraph puts that.
func (d *document) node(id string, attributes []attribute) error {
	v, err := d.vertex(id)
	if err != nil {
		return err
	}
	if d.declared = grown(d.declared, v); d.declared[v] && !d.implicit {
		return fmt.Errorf("two vertices have the id %s; give each its own", text.Quote(id))
	}
	d.declared[v] = true
	label := cmp.Or(valueOf(attributes, "label"), valueOf(attributes, "name"))
	if !text.Valid([]byte(label)) {
		return notUnicode([]byte(label))
	} else if label != "" && label != id {
		d.labels = grown(d.labels, v)
		d.labels[v] = label
	}
	return nil
}

func grown[T any](s []T, v csr.Vertex) []T { return append(s, make([]T, max(0, int(v)+1-len(s)))...) }

func (d *document) edge(source, target string, attributes []attribute, o orientation) (err error) {
	var e csr.Edge
	if e.U, err = d.vertex(source); err != nil {
		return err
	}
	if e.V, err = d.vertex(target); err != nil {
		return err
	}
	return d.join(e, attributes, o)
}

func (d *document) join(e csr.Edge, attributes []attribute, o orientation) error {
	weight, err := d.weightAmong(attributes)
	if err != nil {
		return err
	}
	return d.out.add(e, []byte(strings.TrimSpace(weight)), o)
}

// What many edges share is looked at for each, so it is bounded in count and in length.
const maxShared, maxSharedBytes = 256, 256

// clipped cuts short a shared key or value that is too long to be a weight or its name.
func clipped(s string) string {
	if len(s) > maxSharedBytes {
		return strings.ToValidUTF8(s[:maxSharedBytes], "") + "..."
	}
	return s
}

// withShared adds to the attributes that many edges share, in place of any with the same key. It leaves shared as it is.
func withShared(shared []attribute, a attribute) ([]attribute, error) {
	a = attribute{clipped(a.key), clipped(strings.TrimSpace(a.value))}
	if shared = slices.DeleteFunc(slices.Clone(shared), func(b attribute) bool { return b.key == a.key }); len(shared) == maxShared {
		return nil, errManyAttributes
	}
	return append(shared, a), nil
}

// weightAmong goes by --columns, or else by the headings that a table's weights may have.
func (d *document) weightAmong(attributes []attribute) (string, error) {
	if named := d.in.opts.Columns; len(named) == 3 {
		key := strings.ToLower(strings.TrimSpace(named[2]))
		weight := valueOf(attributes, key)
		if weight != "" {
			d.weight = key
		}
		return weight, nil
	}
	for _, a := range attributes {
		switch {
		case a.key == d.weight:
		case !weightHeading.MatchString(a.key):
			if d.ignored == "" && isNumber([]byte(a.value)) && !slices.Contains([]string{"id", "key", "source", "target", "directed"}, a.key) {
				d.ignored = a.key
			}
		case a.key != "weight" && (d.weight == "weight" || valueOf(attributes, "weight") != ""):
		case d.weight != "" && d.out.weighted:
			return "", fmt.Errorf("both %s and %s could be the weight; choose with --columns source,target,WEIGHT", text.Quote(d.weight), text.Quote(a.key))
		default:
			d.weight = a.key
		}
	}
	return valueOf(attributes, cmp.Or(d.weight, "weight")), nil
}

// finish names the vertices by their labels, if no two would then have one name.
func (d *document) finish() error {
	ids := d.out.names
	switch named := d.in.opts.Columns; {
	case d.weight != "":
		d.out.columns = []string{"source", "target", d.weight}
	case len(named) == 3 && d.out.listed > 0:
		return d.in.errorAt(0, fmt.Errorf("no edge has the attribute %s; check the spelling in --columns", text.Quote(named[2])))
	case d.ignored != "" && d.out.weighted:
		d.in.warnf(0, "no attribute is called weight, so every edge weighs 1; to take %s, use --columns source,target,WEIGHT", text.Quote(d.ignored))
	}
	if ids.Len() == 0 {
		return d.in.errorAt(0, errors.New("no vertices; give a graph with at least one"))
	}
	if v := slices.Index(grown(d.declared, csr.Vertex(ids.Len()-1)), false); v >= 0 && len(d.declared) > 0 && !d.implicit {
		return d.in.errorAt(0, fmt.Errorf("an edge names %s, which is the id of no vertex; correct the edge, or add the vertex", text.Quote(ids.At(csr.Vertex(v)))))
	}
	if len(d.labels) == 0 {
		return nil
	}
	labels, names := grown(d.labels, csr.Vertex(ids.Len()-1)), newNameTable()
	for v, label := range labels {
		name := cmp.Or(label, string(ids.At(csr.Vertex(v))))
		if same, err := names.intern([]byte(name)); err != nil {
			return d.in.errorAt(0, err)
		} else if int(same) != v {
			d.in.warnf(0, "several vertices have the label %s, so all are named by their ids", text.Quote(name))
			return nil
		}
	}
	d.out.names = names
	return nil
}

// A documentReader gives a document's text as UTF-8, with LF line endings.
type documentReader struct {
	in      *input
	r       io.Reader
	buf     []byte // has held bytes that may be the start of a character
	held    int
	ready   []byte
	afterCR bool
	err     error
}

func (d *documentReader) Read(p []byte) (int, error) {
	for len(d.ready) == 0 && d.err == nil {
		d.fill()
	}
	if len(d.ready) == 0 {
		return 0, d.err
	}
	n := copy(p, d.ready)
	d.ready = d.ready[n:]
	return n, nil
}

func (d *documentReader) fill() {
	n, err := d.r.Read(d.buf[d.held:])
	piece := d.buf[:d.held+n]
	end := len(piece)
	if err == nil {
		end = text.WholeCharacters(piece)
	} else if d.err = err; !errors.Is(err, io.EOF) {
		d.err = d.in.readError(0, err)
	}
	whole := bytes.Clone(piece[:end])
	d.held = copy(d.buf, piece[end:])
	if len(whole) == 0 {
		return
	}
	if d.afterCR {
		whole = bytes.TrimPrefix(whole, []byte("\n"))
	}
	d.afterCR = bytes.HasSuffix(whole, []byte("\r"))
	whole = bytes.ReplaceAll(bytes.ReplaceAll(whole, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
	if bytes.IndexByte(whole, 0) >= 0 {
		d.err = d.in.readError(0, text.ErrBinary)
	} else if d.ready, err = d.in.unicode(whole); err != nil {
		d.err = d.in.errorAt(0, err)
	}
}
