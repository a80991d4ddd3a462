package graph

import (
	"sync"

	"github.com/cespare/xxhash/v2"
)

// A Method is a way to share vertices among clients.
type Method string

// The methods, by the names that --partition takes.
const (
	// ByStructure keeps neighbours on one client and, failing that, in one region, however
	// the vertices are numbered. Each client's share is within about 3% of the mean.
	ByStructure Method = "structure"
	// ByRange gives each client consecutive vertices.
	ByRange Method = "range"
	// ByHash scatters the vertices by their names.
	ByHash Method = "hash"
)

// regions is how many contiguous blocks the runtime splits clients into.
const regions = 3

func regionOf(client, clients int) int { return client * regions / clients }

// A Partition gives each vertex of a graph a client. The answer depends only on the graph,
// the method and the number of clients, so every process of a job gets the same.
// Goroutines may share it.
type Partition struct {
	g      *Graph
	method Method

	mu     sync.Mutex
	owners map[int][]int32 // by number of clients, which is not known until a job starts
}

// NewPartition returns g's partition, to be computed on first use. A method that is not
// ByRange or ByHash is ByStructure.
func NewPartition(g *Graph, method Method) *Partition {
	return &Partition{g: g, method: method, owners: map[int][]int32{}}
}

// Place returns the client of a vertex, from 0 to clients-1. It suits a job's Place.
func (p *Partition) Place(vertex, clients int) int { return int(p.among(clients)[vertex]) }

// A Cut has the shares of the edges, from 0 to 1, whose ends are apart.
type Cut struct{ Clients, Regions float64 }

// Cut measures the partition among so many clients.
func (p *Partition) Cut(clients int) Cut {
	owners := p.among(clients)
	var cut Cut
	for v, mine := range owners {
		for _, u := range p.g.Neighbors(Vertex(v)) {
			if theirs := owners[u]; theirs != mine {
				cut.Clients++
				if regionOf(int(mine), clients) != regionOf(int(theirs), clients) {
					cut.Regions++
				}
			}
		}
	}
	arcs := float64(max(len(p.g.adjacent), 1))
	return Cut{cut.Clients / arcs, cut.Regions / arcs}
}

func (p *Partition) among(clients int) []int32 {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.owners[clients] == nil {
		p.owners[clients] = p.compute(clients)
	}
	return p.owners[clients]
}

func (p *Partition) compute(clients int) []int32 {
	owners := make([]int32, p.g.Vertices())
	switch {
	case clients == 1 || len(owners) == 0:
	case p.method == ByRange:
		for v := range owners {
			owners[v] = int32(v * clients / len(owners))
		}
	case p.method == ByHash:
		for v := range owners {
			owners[v] = int32(xxhash.Sum64String(p.g.Name(Vertex(v))) % uint64(clients))
		}
	default:
		// Splitting misses each share by at most one and a half clusters, which is thus 3%.
		const clustersPerClient = 50
		return finestLevel(p.g).partition(clients, int32(len(owners)/clients/clustersPerClient))
	}
	return owners
}

// partition is the multilevel method: merge the vertices into clusters of at most maxSize,
// split the small graph that is left, and improve the split at each level on the way back.
// It uses integers only, so that machines cannot disagree on it.
func (l *level) partition(clients int, maxSize int32) []int32 {
	var owners []int32
	clusterOf, clusters := l.cluster(maxSize)
	if clusters > l.vertices()*9/10 {
		owners = l.split(clients)
	} else {
		coarse := l.contract(clusterOf, clusters).partition(clients, maxSize)
		owners = clusterOf
		for v, c := range clusterOf {
			owners[v] = coarse[c]
		}
	}
	l.refine(owners, clients)
	return owners
}
