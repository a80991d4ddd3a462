package main

import (
	"fmt"
	"math"
	"slices"

	"github.com/mulligan-kv/mulligan/apps/coloring"
	"github.com/mulligan-kv/mulligan/apps/communities"
	"github.com/mulligan-kv/mulligan/apps/components"
	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/matching"
	"github.com/mulligan-kv/mulligan/apps/pagerank"
	"github.com/mulligan-kv/mulligan/apps/sssp"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/bench"
)

// A program is an app's task as a peer runs it. Keys are numbers and so are values, and NaN is absent. It changes v in place, and
// returns the places in v of the vertices to schedule. Its twin in Lua counts from 1, has false for absent, and adds to wake.
// So does that in PL/pgSQL, which has NULL for absent.
type program struct {
	run          func(v, args []float64) (wake []int)
	lua, plpgsql string
}

// A step is one task or transaction.
type step struct {
	keys []int
	args []float64
}

// A graphJob is one of Mulligan's, by the same algorithm and with the same check. A task's keys are its vertex and then its neighbours.
type graphJob struct {
	program
	args func(graph.Vertex) []float64
	// first, if not nil, has the only vertices that are not scheduled.
	first []int
	// priority, if not nil, gives that of the vertex at i.
	priority func(v []float64, i int) float64
	check    func(values []float64) error
}

var absent = math.NaN()

func or(value, otherwise float64) float64 {
	if math.IsNaN(value) {
		return otherwise
	}
	return value
}

func whole(values []float64) []int {
	ints := make([]int, len(values))
	for i, v := range values {
		ints[i] = int(or(v, -1))
	}
	return ints
}

func newGraphJob(app string, g *graph.Graph) (graphJob, error) {
	each := func(v graph.Vertex, f func(i int, u graph.Vertex) float64) []float64 {
		args := append(make([]float64, 0, 1+len(g.Neighbors(v))), float64(v))
		for i, u := range g.Neighbors(v) {
			args = append(args, f(i, u))
		}
		return args
	}
	numbers := func(v graph.Vertex) []float64 {
		return each(v, func(_ int, u graph.Vertex) float64 { return float64(u) })
	}
	switch app {
	case "coloring":
		return graphJob{program: colour, args: func(graph.Vertex) []float64 { return nil }, check: func(v []float64) error { return coloring.Colors(whole(v)).Check(g) }}, nil
	case "matching":
		return graphJob{program: match, args: numbers, check: func(v []float64) error { return matching.Mates(whole(v)).Check(g) }}, nil
	case "communities":
		return graphJob{program: adopt, args: numbers, check: func(v []float64) error { return communities.Labels(whole(v)).Check(g) }}, nil
	case "components":
		return graphJob{
			program: pull, args: numbers, priority: func(v []float64, _ int) float64 { return v[0] },
			check: func(v []float64) error { return components.Labels(whole(v)).Check(g) },
		}, nil
	case "sssp":
		weights := func(v graph.Vertex) []float64 {
			return each(v, func(i int, _ graph.Vertex) float64 {
				if w := g.Weights(v); w != nil {
					return w[i]
				}
				return 1
			})
		}
		return graphJob{program: relax, args: weights, first: []int{0}, priority: func(v []float64, i int) float64 { return v[i] }, check: func(v []float64) error {
			for i := range v {
				v[i] = or(v[i], math.Inf(1))
			}
			return sssp.Distances(v).Check(g, 0)
		}}, nil
	case "pagerank":
		degrees := func(v graph.Vertex) []float64 {
			return each(v, func(_ int, u graph.Vertex) float64 { return float64(len(g.Neighbors(u))) })
		}
		return graphJob{program: rank, args: degrees, check: func(v []float64) error {
			sum := 0.0
			for _, r := range v {
				sum += r
			}
			for i := range v {
				v[i] /= sum
			}
			return pagerank.Ranks(v).Check(g, bench.PageRank)
		}}, nil
	}
	return graphJob{}, fmt.Errorf("there is no app %q", app)
}

var colour = program{func(v, _ []float64) []int {
	taken := make([]bool, len(v))
	for _, c := range v[1:] {
		if c < float64(len(v)) {
			taken[int(c)] = true
		}
	}
	v[0] = float64(slices.Index(taken, false))
	return nil
}, `
local taken, c = {}, 0
for i = 2, n do if v[i] then taken[v[i]] = true end end
while taken[c] do c = c + 1 end
v[1] = c`, `
v[1] := NULL;
v[1] := (SELECT min(c) FROM (SELECT generate_series(0, n)::float8 EXCEPT SELECT unnest(v)) AS free (c));`}

var match = program{func(v, number []float64) []int {
	if i := 1 + slices.IndexFunc(v[1:], math.IsNaN); i > 0 && math.IsNaN(v[0]) {
		v[0], v[i] = number[i], number[0]
	}
	return nil
}, `
for i = 2, n do if not v[1] and not v[i] then v[1], v[i] = a[i], a[1] end end`, `
FOR i IN 2..n LOOP IF v[1] IS NULL AND v[i] IS NULL THEN v[1] := a[i]; v[i] := a[1]; END IF; END LOOP;`}

var pull = program{func(v, number []float64) (wake []int) {
	least := math.Inf(1)
	for i := range v {
		least = min(least, or(v[i], number[i]))
	}
	for i := 1; i < len(v) && least != v[0]; i++ {
		if v[i] > least {
			wake = append(wake, i)
		}
	}
	v[0] = least
	return wake
}, `
local least = math.huge
for i = 1, n do least = math.min(least, v[i] or a[i]) end
for i = 2, n do if least ~= v[1] and v[i] and v[i] > least then wake[#wake+1] = i end end
v[1] = least`, `
v[1] := (SELECT min(coalesce(label, number)) FROM unnest(v, a) AS labels (label, number));
IF v[1] IS DISTINCT FROM was[1] THEN
  FOR i IN 2..n LOOP IF v[i] > v[1] THEN wake := wake || i; END IF; END LOOP;
END IF;`}

var relax = program{func(v, weight []float64) (wake []int) {
	v[0] = or(v[0], 0) // only the source runs without a distance
	for i := 1; i < len(v); i++ {
		if offer := v[0] + weight[i]; offer < or(v[i], math.Inf(1)) {
			v[i], wake = offer, append(wake, i)
		}
	}
	return wake
}, `
v[1] = v[1] or 0
for i = 2, n do if v[1] + a[i] < (v[i] or math.huge) then v[i] = v[1] + a[i]; wake[#wake+1] = i end end`, `
v[1] := coalesce(v[1], 0);
FOR i IN 2..n LOOP
  IF v[1] + a[i] < coalesce(v[i], 'Infinity') THEN v[i] := v[1] + a[i]; wake := wake || i; END IF;
END LOOP;`}

var adopt = program{func(v, number []float64) (wake []int) {
	old, counts, most := or(v[0], number[0]), map[float64]int{}, 0
	for i := 1; i < len(v); i++ {
		label := or(v[i], number[i])
		counts[label]++
		most = max(most, counts[label])
	}
	v[0] = old
	for k := 0; counts[v[0]] < most; k++ {
		i := 1 + (k+int(number[0]))%(len(v)-1)
		v[0] = or(v[i], number[i])
	}
	for i := 1; i < len(v) && v[0] != old; i++ {
		if or(v[i], v[0]) != v[0] {
			wake = append(wake, i)
		}
	}
	return wake
}, `
local old, counts, most, k = v[1] or a[1], {}, 0, 0
for i = 2, n do local l = v[i] or a[i]; counts[l] = (counts[l] or 0) + 1; most = math.max(most, counts[l]) end
v[1] = old
while (counts[v[1]] or 0) < most do local i = 2 + (k + a[1]) % (n - 1); v[1] = v[i] or a[i]; k = k + 1 end
for i = 2, n do if v[1] ~= old and v[i] and v[i] ~= v[1] then wake[#wake+1] = i end end`, `
DECLARE first float8 := coalesce(v[1], a[1]); commonest float8[]; step int := 0; place int;
BEGIN
  SELECT array_agg(label) INTO commonest FROM (
    SELECT coalesce(own, number), rank() OVER (ORDER BY count(*) DESC) FROM unnest(v[2:], a[2:]) AS labels (own, number) GROUP BY 1
  ) AS ranked (label, standing) WHERE standing = 1;
  v[1] := first;
  WHILE v[1] <> ALL (commonest) LOOP
    place := 2 + (step + a[1]::int) % (n - 1); v[1] := coalesce(v[place], a[place]); step := step + 1;
  END LOOP;
  FOR i IN 2..n LOOP IF v[1] <> first AND v[i] <> v[1] THEN wake := wake || i; END IF; END LOOP;
END;`}

// A peer's worklist costs nothing, so rank needs no sign to spare it.
var rank = program{func(v, degree []float64) (wake []int) {
	d := bench.PageRank.Damping
	r := 1 - d
	for i := 1; i < len(v); i++ {
		r += d * or(v[i], 1) / degree[i]
	}
	if v[0] = or(v[0], 1); math.Abs(r-v[0]) <= bench.PageRank.Tolerance*r {
		return nil
	}
	for i := 1; i < len(v); i++ {
		wake = append(wake, i)
	}
	v[0] = r
	return wake
}, fmt.Sprintf(`
local d, tolerance = %v, %v
local r = 1 - d
for i = 2, n do r = r + d * (v[i] or 1) / a[i] end
v[1] = v[1] or 1
if math.abs(r - v[1]) > tolerance * r then
  v[1] = r
  for i = 2, n do wake[#wake+1] = i end
end`, bench.PageRank.Damping, bench.PageRank.Tolerance), fmt.Sprintf(`
DECLARE d float8 := %v; tolerance float8 := %v; r float8 := 1 - d;
BEGIN
  FOR i IN 2..n LOOP r := r + d * coalesce(v[i], 1) / a[i]; END LOOP;
  v[1] := coalesce(v[1], 1);
  IF abs(r - v[1]) > tolerance * r THEN v[1] := r; wake := ARRAY(SELECT generate_series(2, n)); END IF;
END;`, bench.PageRank.Damping, bench.PageRank.Tolerance)}
