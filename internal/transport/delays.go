package transport

import (
	"cmp"
	"slices"
	"strconv"
	"time"
)

// A Map tells where a cluster's servers are.
type Map struct {
	// Regions has the names. Everywhere else a region is an index into it.
	Regions []string
	// Nodes and Coordinators have each one's region.
	Nodes, Coordinators []int
}

// NewMap numbers the regions of some servers, in order of appearance. A node with no name is in region "i mod unnamed",
// and such a coordinator is with node 0.
func NewMap(nodes, coordinators []string, unnamed int) (m Map) {
	number := func(name string) int {
		if !slices.Contains(m.Regions, name) {
			m.Regions = append(m.Regions, name)
		}
		return slices.Index(m.Regions, name)
	}
	for id, name := range nodes {
		m.Nodes = append(m.Nodes, number(cmp.Or(name, strconv.Itoa(id%unnamed))))
	}
	for _, name := range coordinators {
		m.Coordinators = append(m.Coordinators, number(cmp.Or(name, m.Regions[0])))
	}
	return m
}

// RegionOf returns where a mailbox is. The coordinator's counts as being with the first candidate.
func (m Map) RegionOf(a Addr) int {
	switch {
	case a.Role == RoleNode && a.ID < uint64(len(m.Nodes)):
		return m.Nodes[a.ID]
	case a.Role == RoleCoordinator:
		return m.Coordinators[0]
	}
	return int(a.Region)
}

// Delays describe a simulated network. They only delay messages and set clocks apart: no Net tells of them, so what runs
// on one must find its distances as it would on a real network. The zero value adds none.
type Delays struct {
	// RoundTrip is a square, indexed by region. A cluster with more regions than it has goes round again.
	RoundTrip [][]time.Duration
	// Jitter is the most by which a message is delayed further, and Skew the most by which two clocks differ.
	Jitter, Skew time.Duration
}

// Simulate returns the delays of so many regions, with the round trips that between gives.
func Simulate(regions int, between func(from, to int) time.Duration, jitter, skew time.Duration) Delays {
	d := Delays{RoundTrip: make([][]time.Duration, regions), Jitter: jitter, Skew: skew}
	for from := range regions {
		for to := range regions {
			d.RoundTrip[from] = append(d.RoundTrip[from], between(from, to))
		}
	}
	return d
}

// OneWay returns a message's delay, without jitter.
func (d Delays) OneWay(from, to int) time.Duration {
	if n := len(d.RoundTrip); n > 0 {
		return d.RoundTrip[from%n][to%n] / 2
	}
	return 0
}
