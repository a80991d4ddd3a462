package graph

import (
	"cmp"
	"fmt"
	"iter"
	"math"
	"math/rand/v2"
	"strings"
	"unicode/utf8"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/layout"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// MaxStoredNameBytes is the longest name that a vertex of a stored graph can have.
const MaxStoredNameBytes = 1024

// A Change adds an edge to a stored graph, or removes one.
type Change struct {
	From, To string
	// Weight is that of an edge that is added. An edge in a graph without weights has 1.
	Weight float64
	Remove bool
}

// Check returns an error, which wraps [kv.ErrInvalid], unless a stored graph can take the change.
func (c Change) Check() error {
	if err := cmp.Or(checkVertex(c.From), checkVertex(c.To)); err != nil {
		return err
	}
	if c.Weight < 0 || math.IsNaN(c.Weight) || math.IsInf(c.Weight, 0) {
		return fmt.Errorf("%w: a weight must be finite and not negative, and %v is not", kv.ErrInvalid, c.Weight)
	}
	return nil
}

func checkVertex(name string) error {
	switch {
	case name == "":
		return fmt.Errorf("%w: a vertex's name cannot be empty", kv.ErrInvalid)
	case len(name) > MaxStoredNameBytes:
		return fmt.Errorf("%w: the name %.40q has %d bytes, and a stored vertex's has at most %d", kv.ErrInvalid, name, len(name), MaxStoredNameBytes)
	case !utf8.ValidString(name):
		return fmt.Errorf("%w: the name %.40q is not UTF-8", kv.ErrInvalid, name)
	case strings.Contains(name, "\x00"):
		return fmt.Errorf("%w: the name %.40q has a zero byte, which a stored vertex's cannot", kv.ErrInvalid, name)
	}
	return nil
}

// AddEdge adds an edge, and its vertices if they are new. If the edge exists already, it sets the weight. A loop adds
// only its vertex. The call conflicts only with transactions that change the same edge, or remove one of its vertices.
func (s *Stored) AddEdge(tx *runtime.Tx, from, to string, weight float64) error {
	return s.Apply(tx, Change{From: from, To: to, Weight: weight})
}

// RemoveEdge removes an edge, if it is there. Its vertices stay.
func (s *Stored) RemoveEdge(tx *runtime.Tx, from, to string) error {
	return s.Apply(tx, Change{From: from, To: to, Remove: true})
}

// AddVertex adds a vertex with no edges, unless the graph has it already.
func (s *Stored) AddVertex(tx *runtime.Tx, name string) error { return s.AddEdge(tx, name, name, 1) }

// Apply makes changes in order, as AddEdge and RemoveEdge do, but fetches what they need in one request.
// Each writes up to four keys, of the [runtime.MaxWrites] that a transaction may write.
func (s *Stored) Apply(tx *runtime.Tx, changes ...Change) error {
	keys := append(make([]string, 0, 1+2*len(changes)), s.keys.Entry())
	for _, c := range changes {
		if err := c.Check(); err != nil {
			return err
		}
		forward, back := s.edgeKeys(c.From, c.To)
		keys = append(keys, forward, back)
	}
	if _, err := tx.GetMany(keys); err != nil {
		return err
	}
	if err := s.expect(tx, layout.Ready); err != nil {
		return err
	}
	for _, c := range changes {
		if err := s.apply(tx, c); err != nil {
			return err
		}
	}
	return nil
}

// edgeKeys returns the keys under which each end lists an edge.
func (s *Stored) edgeKeys(from, to string) (forward, back string) {
	return s.keys.Edge(layout.Out, from, to), s.keys.Edge(s.keys.Incoming(), to, from)
}

func (s *Stored) apply(tx *runtime.Tx, c Change) error {
	forward, back := s.edgeKeys(c.From, c.To)
	old, err := tx.Get(forward)
	if err != nil {
		return err
	}
	weight := layout.FormatWeight(c.Weight)
	switch {
	case c.Remove && old == nil, !c.Remove && string(old) == string(weight):
		return nil
	case c.Remove:
		tx.Delete(forward)
		tx.Delete(back)
		s.countEdge(tx, c.From, c.To, -1)
	case c.From == c.To:
		tx.Add(s.keys.Vertex(c.From), 0)
	default:
		tx.Put(forward, weight)
		tx.Put(back, weight)
		if old == nil {
			s.countEdge(tx, c.From, c.To, 1)
		}
	}
	s.noteChange(tx)
	return nil
}

// countEdge adds step to the degrees that an edge counts in. Adding zero creates a vertex that is absent.
func (s *Stored) countEdge(tx *runtime.Tx, from, to string, step int64) {
	tx.Add(s.keys.Vertex(from), step)
	if s.Directed() {
		step = 0
	}
	tx.Add(s.keys.Vertex(to), step)
}

// noteChange gives the graph's Changed key a new value and stamp. The step is random, so that two different histories
// of the graph do not end in the same number: a restore from one to the other must write the key too.
func (s *Stored) noteChange(tx *runtime.Tx) { tx.Add(s.keys.Changed(), 1+rand.Int64N(1<<20)) }

// MaxRemovedEdges is the most edges that [Stored.RemoveVertex] takes away with a vertex.
const MaxRemovedEdges = 25_000

// RemoveVertex removes a vertex and its edges, if it is there. A vertex with more than [MaxRemovedEdges] must first lose
// some in other transactions.
func (s *Stored) RemoveVertex(tx *runtime.Tx, name string) error {
	if err := cmp.Or(checkVertex(name), s.expect(tx, layout.Ready)); err != nil {
		return err
	}
	sides := []layout.Side{layout.Out}
	if s.Directed() {
		sides = append(sides, layout.In)
	}
	var removals []Change
	for _, side := range sides {
		for edge, err := range s.list(tx, side, name, kv.Range{Limit: MaxRemovedEdges + 1}) {
			if err != nil {
				return err
			}
			removals = append(removals, Change{From: edge.From, To: edge.To, Remove: true})
		}
	}
	if len(removals) > MaxRemovedEdges {
		return fmt.Errorf("%w: the vertex %.80q has more than the %d edges that can go with it; remove some of them first", kv.ErrInvalid, name, MaxRemovedEdges)
	}
	if err := s.Apply(tx, removals...); err != nil {
		return err
	}
	tx.Delete(s.keys.Vertex(name))
	s.noteChange(tx)
	return nil
}

// An Edge is one of a stored graph's.
type Edge struct {
	From, To string
	Weight   float64
}

// Weight returns the weight of an edge, and whether the graph has that edge.
func (s *Stored) Weight(tx *runtime.Tx, from, to string) (weight float64, present bool, _ error) {
	value, err := tx.Get(s.keys.Edge(layout.Out, from, to))
	if value == nil || err != nil {
		return 0, false, err
	}
	weight, err = layout.ParseWeight(value)
	return weight, err == nil, err
}

// Degree returns the number of edges out of a vertex, and whether the graph has that vertex. In a transaction that writes,
// it conflicts with every change to that number.
func (s *Stored) Degree(tx *runtime.Tx, name string) (degree int, present bool, _ error) {
	value, err := tx.Get(s.keys.Vertex(name))
	if value == nil || err != nil {
		return 0, false, err
	}
	degree, err = layout.ParseDegree(value)
	return degree, err == nil, err
}

// Neighbors yields the edges out of a vertex, each with that vertex as From, in the order of the neighbours' names.
// The page's Prefix and After are of those names, and the zero page is all of them. An error comes last.
//
// A view can list any number. A transaction has to remember all that it reads, so it should take a long list a page at a time.
func (s *Stored) Neighbors(tx *runtime.Tx, name string, page kv.Range) iter.Seq2[Edge, error] {
	return s.list(tx, layout.Out, name, page)
}

// Incoming is [Stored.Neighbors] for the edges that lead to a vertex, each with that vertex as To.
func (s *Stored) Incoming(tx *runtime.Tx, name string, page kv.Range) iter.Seq2[Edge, error] {
	return func(yield func(Edge, error) bool) {
		for edge, err := range s.list(tx, s.keys.Incoming(), name, page) {
			if !s.Directed() {
				edge.From, edge.To = edge.To, edge.From
			}
			if !yield(edge, err) {
				return
			}
		}
	}
}

// list yields the edges on one side of a vertex. It takes as many scans as the limits on one scan require.
func (s *Stored) list(tx *runtime.Tx, side layout.Side, name string, page kv.Range) iter.Seq2[Edge, error] {
	const perScan = 8192 // so many of the longest keys stay within runtime.MaxScanBytes
	weights := runtime.Table[float64]{Prefix: s.keys.Edge(side, name, "")}
	return func(yield func(Edge, error) bool) {
		scan := page
		for left := cmp.Or(page.Limit, math.MaxInt); left != 0; left -= scan.Limit {
			scan.Limit = min(left, perScan)
			found := 0
			for row, err := range weights.Range(tx, scan) {
				edge := Edge{From: name, To: row.Name, Weight: row.Value}
				if side == layout.In {
					edge.From, edge.To = edge.To, edge.From
				}
				if !yield(edge, err) || err != nil {
					return
				}
				scan.After = row.Name
				found++
			}
			if found < scan.Limit {
				return
			}
		}
	}
}
