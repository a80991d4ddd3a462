package graph

import (
	"encoding/binary"
	"fmt"
	"math"

	"github.com/cespare/xxhash/v2"
)

// Digest returns a short text that tells graphs apart, for a job's Input. It depends on the
// vertices' names and order and on the edges, with any weights and direction, not on how
// the file spelled them.
func (g *Graph) Digest() string {
	sum := xxhash.New()
	if g.Directed() {
		_, _ = sum.WriteString("\x00directed") // no name is empty, so no undirected graph starts thus
	}
	var b []byte
	for v := range Vertex(g.Vertices()) {
		name, neighbors := g.Name(v), g.Neighbors(v)
		b = append(binary.AppendUvarint(b[:0], uint64(len(name))), name...)
		b = binary.AppendUvarint(b, uint64(len(neighbors)))
		for _, u := range neighbors {
			b = binary.LittleEndian.AppendUint32(b, uint32(u))
		}
		for _, w := range g.Weights(v) {
			b = binary.LittleEndian.AppendUint64(b, math.Float64bits(w))
		}
		if loop := g.Loop(v); loop != 0 {
			b = binary.LittleEndian.AppendUint64(b, math.Float64bits(loop))
		}
		_, _ = sum.Write(b) // never fails
	}
	return fmt.Sprintf("%d vertices, %d edges, %016x", g.Vertices(), g.Edges(), sum.Sum64())
}
