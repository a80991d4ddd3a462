package repair

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/layout"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// An arc is an edge as one of its ends lists it.
type arc struct {
	neighbor string
	weight   float64
}

func byNeighbor(a arc, name string) int { return strings.Compare(a.neighbor, name) }

// An adjacency is a vertex's edges as the program sees them, in order of name. Unless those are directed, in is empty.
type adjacency struct{ out, in []arc }

func (a *adjacency) bytes() int {
	bytes := 128
	for _, list := range [...][]arc{a.out, a.in} {
		for _, arc := range list {
			bytes += 32 + len(arc.neighbor)
		}
	}
	return bytes
}

// edges reads a stored graph, and caches adjacencies. Its caller must patch those with every change between the stamps
// at which it reads.
type edges struct {
	ctx   context.Context
	lead  *runtime.Lead
	graph layout.Graph
	// directed says that the program sees directions. It can be false of a directed graph.
	directed, unweighted bool

	limit int // in bytes
	lists cache[string, *adjacency]
}

func newEdges(ctx context.Context, lead *runtime.Lead, j *Job, limit int) *edges {
	return &edges{ctx: ctx, lead: lead, graph: j.Graph, directed: j.Graph.Directed && !j.Undirected, unweighted: j.Unweighted, limit: limit}
}

func (e *edges) shed() {
	if e.lists.youngBytes >= e.limit/2 {
		e.lists.rotate()
	}
}

// A listedVertex is a vertex as the graph stores it.
type listedVertex struct {
	name   string
	degree int
}

// vertices returns the next few after a name, or none at the end. Their edges together are few enough to hold at once.
func (e *edges) vertices(at hlc.Stamp, after string) (page []listedVertex, _ error) {
	const mostEdges, cacheBytesPerVertex = 32 << 10, 1 << 10
	mostVertices := min(max(e.limit/cacheBytesPerVertex, 1), 1024)
	prefix := e.graph.Vertex("")
	items, err := readPage(e.ctx, e.lead, at, kv.Range{Prefix: prefix, After: prefix + after, Limit: mostVertices})
	if err != nil {
		return nil, err
	}
	edges := 0
	for _, item := range items {
		degree, err := layout.ParseDegree(item.Value)
		if err != nil {
			return nil, err
		}
		page = append(page, listedVertex{item.Key[len(prefix):], degree})
		edges += degree
		if edges >= mostEdges {
			break
		}
	}
	return page, nil
}

// load returns the adjacencies of vertices. Each that the cache lacks costs a request.
func (e *edges) load(at hlc.Stamp, names []string) ([]*adjacency, error) {
	found := make([]*adjacency, len(names))
	var missing []int
	for i, name := range names {
		var cached bool
		found[i], cached = e.lists.get(name)
		if !cached {
			missing = append(missing, i)
		}
	}
	err := inParallel(len(missing), func(m int) error {
		i := missing[m]
		lists, err := e.read(at, names[i:i+1])
		if err == nil {
			found[i] = lists[0]
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	for _, i := range missing {
		e.lists.put(names[i], found[i])
	}
	return found, nil
}

// loadRun caches the adjacencies of vertices that are in order and close together, with one scan over all their edges.
func (e *edges) loadRun(at hlc.Stamp, names []string) error {
	lists, err := e.read(at, names)
	if err != nil {
		return err
	}
	for i, name := range names {
		e.lists.put(name, lists[i])
	}
	return nil
}

// read returns the adjacencies of vertices that are in order.
func (e *edges) read(at hlc.Stamp, names []string) ([]*adjacency, error) {
	out, err := e.readSide(at, layout.Out, names)
	in := make([][]arc, len(names))
	if err == nil && e.graph.Directed {
		in, err = e.readSide(at, layout.In, names)
	}
	if err != nil {
		return nil, err
	}
	lists := make([]*adjacency, len(names))
	for i := range lists {
		if e.directed {
			lists[i] = &adjacency{out: out[i], in: in[i]}
		} else {
			lists[i] = &adjacency{out: merge(out[i], in[i])}
		}
	}
	return lists, nil
}

// merge returns the edges of both lists, with the lesser weight for a neighbour that is in both.
func merge(out, in []arc) []arc {
	if len(in) == 0 {
		return out
	}
	both := slices.Concat(out, in)
	slices.SortFunc(both, func(a, b arc) int { return cmp.Or(byNeighbor(a, b.neighbor), cmp.Compare(a.weight, b.weight)) })
	return slices.CompactFunc(both, func(a, b arc) bool { return a.neighbor == b.neighbor })
}

// readSide returns one side's list for each of names, which are in order.
func (e *edges) readSide(at hlc.Stamp, side layout.Side, names []string) ([][]arc, error) {
	const perScan = 8192 // so many of the longest keys stay within runtime.MaxScanBytes
	all := e.graph.Edges(side)
	first := e.graph.Edge(side, names[0], "")
	scan := kv.Range{Prefix: all, After: first, Limit: perScan}
	if len(names) == 1 {
		scan.Prefix = first
	}

	lists, next := make([][]arc, len(names)), 0
	for found := perScan; found == perScan; {
		found = 0
		err := e.lead.View(e.ctx, at, func(tx *runtime.Tx) error {
			for item, err := range tx.Range(scan) {
				if err != nil {
					return err
				}
				name, neighbor := layout.SplitEdge(item.Key[len(all):])
				for next < len(names) && names[next] < name {
					next++
				}
				if next == len(names) {
					return nil
				}
				if names[next] == name {
					weight, err := e.weight(item.Value)
					if err != nil {
						return err
					}
					lists[next] = append(lists[next], arc{strings.Clone(neighbor), weight})
				}
				scan.After = item.Key
				found++
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return lists, nil
}

func (e *edges) weight(value []byte) (float64, error) {
	if e.unweighted {
		return 1, nil
	}
	return layout.ParseWeight(value)
}

// A pair names an edge. Unless the program sees directions, from is the lesser name.
type pair struct{ from, to string }

func (e *edges) pair(from, to string) pair {
	if !e.directed && to < from {
		return pair{to, from}
	}
	return pair{from, to}
}

// An edgeState is an edge at one moment. The zero edgeState is that of an absent edge.
type edgeState struct {
	present bool
	weight  float64
}

// states returns how some edges stood at a stamp.
func (e *edges) states(at hlc.Stamp, pairs []pair) ([]edgeState, error) {
	var keys []string
	for _, p := range pairs {
		keys = append(keys, e.graph.Edge(layout.Out, p.from, p.to))
	}
	if e.graph.Directed && !e.directed { // either arc makes the edge
		for _, p := range pairs {
			keys = append(keys, e.graph.Edge(layout.Out, p.to, p.from))
		}
	}
	values, err := readKeys(e.ctx, e.lead, at, keys)
	if err != nil {
		return nil, err
	}
	states := make([]edgeState, len(pairs))
	for i, value := range values {
		if value == nil {
			continue
		}
		weight, err := e.weight(value)
		if err != nil {
			return nil, err
		}
		if s := &states[i%len(pairs)]; !s.present || weight < s.weight {
			*s = edgeState{true, weight}
		}
	}
	return states, nil
}

// patch brings the cached adjacencies of an edge's ends up to date. To drop them instead would have a vertex with a
// million neighbours read again after each change.
func (e *edges) patch(p pair, now edgeState) {
	if from, cached := e.lists.get(p.from); cached {
		from.out = e.patchList(from.out, p.to, now)
	}
	to, cached := e.lists.get(p.to)
	switch {
	case cached && e.directed:
		to.in = e.patchList(to.in, p.from, now)
	case cached:
		to.out = e.patchList(to.out, p.from, now)
	}
}

func (e *edges) patchList(list []arc, neighbor string, now edgeState) []arc {
	i, listed := slices.BinarySearchFunc(list, neighbor, byNeighbor)
	switch {
	case listed && now.present:
		list[i].weight = now.weight
	case listed:
		return slices.Delete(list, i, i+1)
	case now.present:
		e.lists.youngBytes += 32 + len(neighbor)
		return slices.Insert(list, i, arc{strings.Clone(neighbor), now.weight})
	}
	return list
}
