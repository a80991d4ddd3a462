// Package layout says under which keys a stored graph is kept, and what they hold.
//
//	stored-graph:NAME             the graph's Entry in the catalogue, as JSON
//	stored:NAME/vertex/V          the number of edges out of V
//	stored:NAME/out/U "\x00" V    the weight of the edge from U to V; an undirected edge is there from both ends
//	stored:NAME/in/V "\x00" U     the same weight, in a directed graph only
//	stored:NAME/changed           a number that every change alters, so its stamp is that of the last change
//	stored-result:NAME/RESULT/…   what a following job has computed; see package result
//	stored-stream:NAME/ID         how far a stream of changes, an import or a deletion has come, while it runs
//
// Each edge has keys of its own, and the numbers are only ever changed by deltas. So two transactions conflict only if they
// change the same edge. The zero byte sorts first, which keeps the edges in the order of their vertices' names.
package layout

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
)

// Catalogue begins the key of each graph's Entry.
const Catalogue = "stored-graph:"

// A State says whether a graph can be used.
type State string

// The states.
const (
	Loading  State = "loading"
	Ready    State = "ready"
	Deleting State = "deleting"
)

// An Entry describes a graph in the catalogue.
type Entry struct {
	// ID tells the graph from earlier graphs of the same name.
	ID       string `json:"id"`
	Directed bool   `json:"directed"`
	State    State  `json:"state"`
}

// ParseEntry reads an entry. For an absent key it returns the zero Entry.
func ParseEntry(value []byte) (entry Entry, _ error) {
	if value == nil {
		return entry, nil
	}
	if err := json.Unmarshal(value, &entry); err != nil {
		return entry, fmt.Errorf("a graph's entry in the catalogue is damaged: %w", err)
	}
	return entry, nil
}

// Bytes is the inverse of ParseEntry.
func (e Entry) Bytes() []byte {
	value, _ := json.Marshal(e) // strings and a bool always encode
	return value
}

// A Side is one of a vertex's two lists of edges.
type Side string

// The sides.
const (
	Out Side = "out/"
	In  Side = "in/"
)

// A Graph makes the keys of one stored graph.
type Graph struct {
	Name     string
	Directed bool
}

// Entry returns the graph's key in the catalogue.
func (g Graph) Entry() string { return Catalogue + g.Name }

// Prefix begins the keys of the graph's vertices and edges.
func (g Graph) Prefix() string { return "stored:" + g.Name + "/" }

// Results begins the keys of all that following jobs have computed for the graph.
func (g Graph) Results() string { return "stored-result:" + g.Name + "/" }

// Streams begins the keys with which streams of changes, imports and deletions count their transactions.
func (g Graph) Streams() string { return "stored-stream:" + g.Name + "/" }

// Changed returns the key that every change writes.
func (g Graph) Changed() string { return g.Prefix() + "changed" }

// Vertex returns the key of a vertex. With an empty name it returns the prefix of all such keys.
func (g Graph) Vertex(name string) string { return "stored:" + g.Name + "/vertex/" + name }

// Edges begins the keys of every vertex's edges on one side.
func (g Graph) Edges(side Side) string { return "stored:" + g.Name + "/" + string(side) }

// Edge returns the key under which a vertex lists its edge with a neighbour. With an empty neighbour it returns the
// prefix of that list.
func (g Graph) Edge(side Side, vertex, neighbor string) string {
	return "stored:" + g.Name + "/" + string(side) + vertex + "\x00" + neighbor
}

// Incoming returns the side on which a vertex lists the edges that lead to it.
func (g Graph) Incoming() Side {
	if g.Directed {
		return In
	}
	return Out
}

// SplitEdge takes what follows Edges in a key, and returns the two names in it.
func SplitEdge(rest string) (vertex, neighbor string) {
	vertex, neighbor, _ = strings.Cut(rest, "\x00")
	return vertex, neighbor
}

// FormatWeight returns a weight as an edge's key holds it.
func FormatWeight(weight float64) []byte { return strconv.AppendFloat(nil, weight, 'g', -1, 64) }

// ParseWeight is the inverse of FormatWeight.
func ParseWeight(value []byte) (float64, error) {
	weight, err := strconv.ParseFloat(string(value), 64)
	if err != nil {
		return 0, fmt.Errorf("an edge of a stored graph holds %.40q, which is not a weight", value)
	}
	return weight, nil
}

// ParseDegree reads the value of a vertex's key.
func ParseDegree(value []byte) (int, error) {
	degree, err := strconv.Atoi(string(value))
	if err != nil || degree < 0 {
		return 0, fmt.Errorf("a vertex of a stored graph holds %.40q, which is not a number of edges", value)
	}
	return degree, nil
}
