package quorum

import (
	"cmp"
	"context"
	"math"
	"math/bits"
	"slices"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/distance"
)

// meters are a process's own: one, or one for each region that it stands in for.
type meters struct {
	mu       sync.Mutex
	byRegion map[int]*distance.Meter
}

// Meter returns the meter of the process's clients in region, and starts it if need be.
func (f *Fabric) Meter(region int) *distance.Meter {
	if !f.Simulated {
		region = f.Home()
	}
	f.meters.mu.Lock()
	defer f.meters.mu.Unlock()
	if f.meters.byRegion[region] == nil {
		f.meters.byRegion[region] = distance.Start(f.Net.Listen(f.Net.NewClient(region)), f)
	}
	return f.meters.byRegion[region]
}

// Close stops the meters.
func (f *Fabric) Close() {
	f.meters.mu.Lock()
	defer f.meters.mu.Unlock()
	for _, m := range f.meters.byRegion {
		m.Close()
	}
}

// Measure returns once so many nodes have answered from wherever the process has clients, or after about limit.
func (f *Fabric) Measure(ctx context.Context, nodes int, limit time.Duration) {
	var waiting sync.WaitGroup
	for _, region := range f.standsInFor() {
		waiting.Go(func() { f.Meter(region).Await(ctx, nodes, limit) })
	}
	waiting.Wait()
}

// Home returns the region that the process was told it is in, or else the first.
func (f *Fabric) Home() int {
	if f.Region == nil {
		return 0
	}
	return *f.Region
}

func (f *Fabric) standsInFor() []int {
	if !f.Simulated || f.Region != nil {
		return []int{f.Home()}
	}
	return slices.Compact(slices.Sorted(slices.Values(f.Map.Nodes)))
}

// Homes returns the regions that the process's clients are to be spread over, in order. On a real network that is the
// region of the nearest node. Nodes that are equally near, as on one machine, share the clients out.
func (f *Fabric) Homes() (regions []int) {
	if f.Simulated || f.Region != nil {
		return f.standsInFor()
	}
	ranks := ranks(f.Meter(0).Survey())
	for node := range f.Ring().Everyone().All() {
		if ranks[node] == 0 {
			regions = append(regions, f.RegionOf(node))
		}
	}
	if regions == nil { // the nearest is yet to be read
		return []int{f.Home()}
	}
	return slices.Compact(slices.Sorted(slices.Values(regions)))
}

// ranks puts each node in a class of those that are equally far. The nearest have rank 0, and the silent come last.
func ranks(s *distance.Survey) []int {
	trips, order, ranks := slices.Clone(s.Nodes), make([]int, len(s.Nodes)), slices.Repeat([]int{MaxNodes}, MaxNodes)
	for node := range trips {
		if order[node] = node; s.Silent[node] {
			trips[node] = math.MaxInt64 / 2
		}
	}
	slices.SortFunc(order, func(a, b int) int { return cmp.Compare(trips[a], trips[b]) })
	rank, first := 0, order[0]
	for _, node := range order {
		if !distance.Tie(trips[first], trips[node]) {
			rank, first = rank+1, node
		}
		ranks[node] = rank
	}
	return ranks
}

// nearest returns all nodes, nearest first. The caller holds s.mu.
func (s *Session) nearest() []int {
	survey := s.meter.Survey()
	if survey == s.surveyed {
		return s.order
	}
	// Where the delays are equal, a client still prefers its own region, and
	// different clients prefer different nodes.
	ranks, regions, ids := ranks(survey), len(s.fabric.Map.Regions), len(s.ring.Membership.Nodes)
	place := func(node int) [3]int {
		return [3]int{ranks[node], (s.fabric.RegionOf(node) - s.region%regions + regions) % regions, (node + s.rotation) % ids}
	}
	s.surveyed, s.order = survey, slices.SortedFunc(s.ring.Everyone().All(), func(a, b int) int {
		pa, pb := place(a), place(b)
		return slices.Compare(pa[:], pb[:])
	})
	return s.order
}

// Nearest returns the node that a read is likeliest to go to.
func (s *Session) Nearest() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return bits.TrailingZeros64(uint64(s.pick(s.ring.Everyone(), 1)))
}

// Timing returns how far the session is from the servers just now.
func (s *Session) Timing() distance.Timing { return s.meter.Survey().Timing }

// Trip returns how long a client in region waits, at worst, for r replicas of a key, when it does without some nodes.
// It is false if too few of the others are known to answer.
func (f *Fabric) Trip(region, r int, without Set) (worst time.Duration, ok bool) {
	survey, trips := f.Meter(region).Survey(), []time.Duration(nil)
	for _, nodes := range f.Ring().read {
		trips = trips[:0]
		for _, node := range nodes[:min(f.Replicas, len(nodes))] {
			if !without.Has(int(node)) && int(node) < len(survey.Nodes) && !survey.Silent[node] {
				trips = append(trips, survey.Nodes[node])
			}
		}
		if slices.Sort(trips); len(trips) < r {
			return 0, false
		}
		worst = max(worst, trips[r-1])
	}
	return worst, true
}

// ByDistance returns the ring, and its nodes with the nearest first. Silent are those that have not answered lately, which come last.
func (s *Session) ByDistance() (_ *Ring, nodes []int, silent Set) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.learn(nil)
	nodes = s.nearest()
	for node, isSilent := range s.surveyed.Silent {
		if isSilent {
			silent |= Only(node)
		}
	}
	return s.ring, nodes, silent & s.ring.Everyone()
}
