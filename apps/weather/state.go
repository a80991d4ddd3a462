package weather

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/kv"
)

// A state is a vertex's value: a row of little-endian 32-bit words.
//
//	temperature | updates | faults | seen[0] ... seen[degree-1]
//
// The temperature is in thousandths of a degree. seen[i] is the updates of neighbour i
// as of this vertex's last update. Varints would be shorter, but an update wants one
// count from each neighbour, and would have to decode all of a hub's to find it.
type state []byte

// The positions of a state's words.
const (
	atTemperature = iota
	atUpdates
	atFaults
	atSeen
)

const (
	wordBytes = 4
	perDegree = 1000
	maxDegree = kv.MaxValueBytes/wordBytes - atSeen
)

func (s state) get(at int) uint32    { return binary.LittleEndian.Uint32(s[at*wordBytes:]) }
func (s state) set(at int, n uint32) { binary.LittleEndian.PutUint32(s[at*wordBytes:], n) }

// climate returns the degrees at which v starts. The stride sets neighbours apart.
func climate(v graph.Vertex) int64 { return int64(v) * 17 % 41 }

// parse returns the state of v that value holds, or the first one if value is absent.
func parse(g *graph.Graph, v graph.Vertex, value []byte) (state, error) {
	size := (atSeen + len(g.Neighbors(v))) * wordBytes
	if value == nil {
		s := make(state, size)
		s.set(atTemperature, uint32(climate(v)*perDegree))
		return s, nil
	}
	if len(value) != size {
		return nil, fmt.Errorf("the state of vertex %.80q has %d bytes, not %d", g.Name(v), len(value), size)
	}
	return value, nil
}

// saw reports whether v, in state s, last saw its neighbour u with this many updates.
func (s state) saw(g *graph.Graph, v, u graph.Vertex, updates uint32) bool {
	i, _ := slices.BinarySearch(g.Neighbors(v), u)
	return s.get(atSeen+i) == updates
}

// sound reports whether a serial run can leave the ends of an edge in these states.
func sound(g *graph.Graph, v, u graph.Vertex, ofV, ofU state) bool {
	return ofV.saw(g, v, u, ofU.get(atUpdates)) || ofU.saw(g, u, v, ofV.get(atUpdates))
}

// advance returns the state of v after an update. It reads v, then each neighbour.
func advance(g *graph.Graph, v graph.Vertex, read func(graph.Vertex) (state, error)) (state, error) {
	own, err := read(v)
	if err != nil {
		return nil, err
	}
	next, neighbors := make(state, len(own)), g.Neighbors(v)
	sum, faults := uint64(own.get(atTemperature)), own.get(atFaults)
	for i, u := range neighbors {
		other, err := read(u)
		if err != nil {
			return nil, err
		}
		if !sound(g, v, u, own, other) {
			faults = own.get(atFaults) + 1 // once for the update, however many edges
		}
		sum += uint64(other.get(atTemperature))
		next.set(atSeen+i, other.get(atUpdates))
	}
	n := uint64(1 + len(neighbors))
	next.set(atTemperature, uint32((sum+n/2)/n))
	next.set(atUpdates, own.get(atUpdates)+1)
	next.set(atFaults, faults)
	return next, nil
}
