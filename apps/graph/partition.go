package graph

import (
	"slices"
	"sync"

	"github.com/cespare/xxhash/v2"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/partition"
	"github.com/mulligan-kv/mulligan/runtime"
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

// inThirds returns where clients are taken to be until more is known: in three equal regions.
func inThirds(clients int) []int {
	regions := make([]int, clients)
	for client := range regions {
		regions[client] = client * 3 / clients
	}
	return regions
}

// A Partition gives each vertex of a graph a client. The answer depends only on the graph,
// the method and where the clients are, so every process of a job gets the same.
// Goroutines may share it.
type Partition struct {
	g      *Graph
	method Method

	mu     sync.Mutex
	owners map[int][]int32 // for Place, by number of clients, which is not known until a job starts
	// The last partition for other regions than those.
	regions  []int
	arranged []int32
}

// NewPartition returns g's partition, to be computed on first use. A method that is not
// ByRange or ByHash is ByStructure.
func NewPartition(g *Graph, method Method) *Partition {
	return &Partition{g: g, method: method, owners: map[int][]int32{}}
}

// Place returns the client of a vertex, from 0 to clients-1, for clients in three equal regions. It suits a job's Place.
func (p *Partition) Place(vertex, clients int) int { return int(p.among(clients)[vertex]) }

// Arrange partitions the graph again for the regions that the clients are really in, and then moves tasks near their
// replicas. Use it as a job's Arrange. The job must have the same number of consecutive tasks for each vertex, usually
// one. If the tasks are not where [Partition.Place] would put them, Arrange leaves them where they are.
func (p *Partition) Arrange(placement *runtime.Placement) {
	tasks, vertices := len(placement.Owners), p.g.Vertices()
	if vertices == 0 || tasks < vertices || tasks%vertices != 0 {
		return
	}
	placed := p.among(len(placement.Regions))
	for task, owner := range placement.Owners {
		if owner != int(placed[task/(tasks/vertices)]) {
			return
		}
	}
	arranged := p.across(placement.Regions)
	for task := range placement.Owners {
		placement.Owners[task] = int(arranged[task/(tasks/vertices)])
	}
	if p.method != ByRange && p.method != ByHash { // which say exactly where each vertex goes
		placement.NearReplicas()
	}
}

// A Cut has the share of edges whose ends are on different clients, and the share whose ends are in different regions.
// Both are from 0 to 1.
type Cut struct{ Clients, Regions float64 }

// Cut measures the partition among so many clients, in three equal regions.
func (p *Partition) Cut(clients int) Cut { return p.CutAcross(inThirds(clients)) }

// CutAcross measures the partition among clients that are in the given regions, as in [runtime.Placement].
func (p *Partition) CutAcross(regions []int) Cut {
	owners := p.across(regions)
	var cut Cut
	for v, mine := range owners {
		for _, u := range p.g.Neighbors(Vertex(v)) {
			if theirs := owners[u]; theirs != mine {
				cut.Clients++
				if regions[mine] != regions[theirs] {
					cut.Regions++
				}
			}
		}
	}
	arcs := float64(max(len(p.g.rows.Adjacent), 1))
	return Cut{cut.Clients / arcs, cut.Regions / arcs}
}

func (p *Partition) among(clients int) []int32 {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.owners[clients] == nil {
		p.owners[clients] = p.compute(inThirds(clients))
	}
	return p.owners[clients]
}

func (p *Partition) across(regions []int) []int32 {
	if thirds := inThirds(len(regions)); slices.Equal(partition.Borders(regions), partition.Borders(thirds)) {
		return p.among(len(regions))
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if !slices.Equal(regions, p.regions) {
		p.regions, p.arranged = slices.Clone(regions), p.compute(regions)
	}
	return p.arranged
}

func (p *Partition) compute(regions []int) []int32 {
	owners, clients := make([]int32, p.g.Vertices()), len(regions)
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
		return partition.ByStructure(&p.g.rows, regions)
	}
	return owners
}
