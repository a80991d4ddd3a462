package workload

// This file has the apps that keep a value at each vertex. Each judges its result in one way, whether the graph came from
// a file or is stored.

import (
	"fmt"
	"iter"
	"math"

	"github.com/mulligan-kv/mulligan/apps/coloring"
	"github.com/mulligan-kv/mulligan/apps/communities"
	"github.com/mulligan-kv/mulligan/apps/components"
	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/matching"
	"github.com/mulligan-kv/mulligan/apps/pagerank"
	"github.com/mulligan-kv/mulligan/apps/sssp"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/internal/base/text"
)

func coloringWorkload(g *graph.Graph, _ Params) (Workload, error) {
	return onGraph(coloring.Job(g), g, coloring.Read, judgeColors), nil
}

func coloringFollower(Params) (Follower, error) {
	return following(coloring.Program(), ignoresDirection, coloring.None, judgeColors), nil
}

func judgeColors(g *graph.Graph, colors coloring.Colors) Outcome {
	return Outcome{
		Headline: fmt.Sprintf("%d colours", colors.Count()),
		Fault:    colors.Check(g),
		Rows: vertexRows(g, func(v graph.Vertex) render.Cell {
			if colors[v] == coloring.None {
				return render.Cell{}
			}
			return render.NumberCell(float64(colors[v]))
		}),
	}
}

// nameRows has for each vertex's value the name of another, or null if there is no such vertex.
func nameRows(g *graph.Graph, others []int) iter.Seq2[string, render.Cell] {
	return vertexRows(g, func(v graph.Vertex) render.Cell {
		if others[v] < 0 || others[v] >= g.Vertices() {
			return render.Cell{}
		}
		return render.Cell{Text: g.Name(graph.Vertex(others[v])), IsName: true}
	})
}

func matchingWorkload(g *graph.Graph, _ Params) (Workload, error) {
	return onGraph(matching.Job(g), g, matching.Read, judgeMates), nil
}

func matchingFollower(Params) (Follower, error) {
	return following(matching.Program(), ignoresDirection, matching.None, judgeMates), nil
}

func judgeMates(g *graph.Graph, mates matching.Mates) Outcome {
	return Outcome{Headline: text.Count(mates.Pairs(), "pair"), Fault: mates.Check(g), Rows: nameRows(g, mates)}
}

func componentsWorkload(g *graph.Graph, _ Params) (Workload, error) {
	return onGraph(components.Job(g), g, components.Read, judgeComponents), nil
}

func componentsFollower(Params) (Follower, error) {
	return following(components.Program(), ignoresDirection, components.None, judgeComponents), nil
}

func judgeComponents(g *graph.Graph, labels components.Labels) Outcome {
	return Outcome{Headline: text.Count(labels.Count(), "component"), Fault: labels.Check(g), Rows: nameRows(g, labels)}
}

func communitiesWorkload(g *graph.Graph, _ Params) (Workload, error) {
	return onGraph(communities.Job(g), g, communities.Read, judgeCommunities), nil
}

func communitiesFollower(Params) (Follower, error) {
	return following(communities.Program(), ignoresDirection, communities.None, judgeCommunities), nil
}

func judgeCommunities(g *graph.Graph, labels communities.Labels) Outcome {
	headline := fmt.Sprint(labels.Count(), " communities")
	if labels.Count() == 1 {
		headline = "1 community"
	}
	return Outcome{Headline: headline, Fault: labels.Check(g), Rows: nameRows(g, labels)}
}

func pagerankWorkload(g *graph.Graph, p Params) (Workload, error) {
	job, err := pagerank.Job(g, p.PageRank)
	return onGraph(job, g, pagerank.Read, p.judgeRanks), err
}

func pagerankFollower(p Params) (Follower, error) {
	program, err := pagerank.Program(p.PageRank)
	return following(program, heedsDirection, 0, p.judgeRanks), err
}

func (p Params) judgeRanks(g *graph.Graph, ranks pagerank.Ranks) Outcome {
	return Outcome{
		Headline: text.Count(len(ranks), "rank"),
		Fault:    ranks.Check(g, p.PageRank),
		Rows:     vertexRows(g, func(v graph.Vertex) render.Cell { return render.NumberCell(ranks[v]) }),
	}
}

func ssspWorkload(g *graph.Graph, p Params) (Workload, error) {
	source, ok := g.Find(p.Source)
	if !ok && g.Vertices() == 0 {
		return Workload{}, usage.Errorf("--source %q: the graph has no vertices", p.Source)
	} else if !ok {
		return Workload{}, usage.Errorf("--source %q: the graph has no such vertex; give a name as the input has it, such as %.80q", p.Source, g.Name(0))
	}
	return onGraph(sssp.Job(g, source), g, sssp.Read, p.judgeDistances), nil
}

func ssspFollower(p Params) (Follower, error) {
	return following(sssp.Program(p.Source), heedsDirection, math.Inf(1), p.judgeDistances), nil
}

func (p Params) judgeDistances(g *graph.Graph, distances sssp.Distances) Outcome {
	outcome := Outcome{
		Headline: fmt.Sprintf("%d of %d vertices reached", distances.Reached(), g.Vertices()),
		Rows: vertexRows(g, func(v graph.Vertex) render.Cell {
			if math.IsInf(distances[v], 1) {
				return render.Cell{}
			}
			return render.NumberCell(distances[v])
		}),
	}
	if source, present := g.Find(p.Source); present {
		outcome.Fault = distances.Check(g, source)
	} else if distances.Reached() > 0 { // a stored graph may lack it
		outcome.Fault = fmt.Errorf("%d vertices have a distance from a source that is not there", distances.Reached())
	}
	return outcome
}
