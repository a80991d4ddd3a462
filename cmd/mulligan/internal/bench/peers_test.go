package bench

import (
	"slices"
	"testing"
)

func TestAgainstLeavesOnlyTheNamedPeersAndPlacesThemAsMulliganIs(t *testing.T) {
	c := Config{Graphs: []string{"grid:3"}, Apps: []string{appColoring}, Against: []System{Lua}}
	var luaAlone []int
	for _, compared := range c.peers() {
		ours := compared.trials[0]
		for _, theirs := range compared.trials[1:] {
			if theirs.System != Lua || theirs.Processes != ours.Processes || theirs.Region != ours.Region {
				t.Errorf("%v is compared with %v", ours, theirs)
			}
		}
		if ours.Processes == 1 {
			luaAlone = append(luaAlone, ours.Region)
		}
	}
	if !slices.Equal(luaAlone, []int{0, 1, 2}) {
		t.Errorf("the regions that run alone are %v", luaAlone)
	}
}

func TestLatencyIsTakenNearestToHalfOfTheBestRate(t *testing.T) {
	var trials []Trial
	r := results{}
	for i, tasks := range []int{100, 450, 1000, 800} {
		trial := Trial{App: appBank, Clients: i + 1, Duration: 1}
		sample := Sample{Tasks: tasks, Seconds: 1}
		sample.Latency.P50 = 163 * float64(i+1) // so many longest round trips
		trials, r[trial] = append(trials, trial), []Sample{sample}
	}
	found := latencyAtHalfRate(trials).find(r)
	if found.Value.Median != 2 || found.Measure != "p50 at 45% of the best rate" || found.Verdict != missed {
		t.Errorf("got %+v, with the value %+v", found, *found.Value)
	}
}
