package main

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/internal/text"
)

func tripsInMS(trips []time.Duration) []*float64 {
	ms := make([]*float64, len(trips))
	for node, trip := range trips {
		if trip >= 0 {
			ms[node] = new(milliseconds(trip))
		}
	}
	return ms
}

func describeTrips(ms []*float64) string {
	cells := make([]string, len(ms))
	for node, trip := range ms {
		if cells[node] = "?"; trip != nil {
			cells[node] = fmt.Sprintf("%.1f", *trip)
		}
	}
	return strings.Join(cells, " ")
}

// farthest returns the server's longest round trip to a node, if it has measured them all.
func (s serverStatus) farthest() (ms float64, ok bool) {
	if len(s.RoundTrips) == 0 || slices.Contains(s.RoundTrips, nil) {
		return 0, false
	}
	for _, trip := range s.RoundTrips {
		ms = max(ms, *trip)
	}
	return ms, true
}

// judgeCoordinator warns if the leader is much further from its farthest node than it need be. Every verdict and every
// commit waits for that round trip.
func (c *clusterStatus) judgeCoordinator() (warnings []string) {
	for _, leader := range c.Coordinators {
		here, measured := leader.farthest()
		best, region := here, ""
		for _, node := range c.Nodes {
			if there, ok := node.farthest(); ok && there < best {
				best, region = there, node.Region
			}
		}
		if measured && here > 1.2*best+5 {
			warnings = append(warnings, text.Printable(fmt.Sprintf(
				"%v is badly placed: its farthest node is %.0f ms away, and from region %s that would be %.0f ms", leader.peer, here, region, best)))
		}
	}
	return warnings
}
