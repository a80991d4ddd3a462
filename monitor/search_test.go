package monitor

import (
	"testing"

	"github.com/mulligan-kv/mulligan/hlc"
)

// The first literal ended on every replica before the last began, and the seven between them hold throughout.
// To try those in every combination would exhaust the budget, and so raise a false alarm.
func TestSearchSkipsChoicesThatHaveNoBearingOnADeadEnd(t *testing.T) {
	const nodes, literals = 5, 9
	at := func(time hlc.Time) hlc.Vector { return hlc.Vector{time, time, time, time, time} }
	s := conjunctionSearch{epsilon: hlc.Infinite, budget: searchBudget}
	for literal := range literals {
		var replicas []*track
		for node := range nodes {
			in := hlc.Interval{Process: node, Start: at(1)}
			switch literal {
			case 0:
				in.End = at(2)
			case literals - 1:
				in.Start = at(3)
			}
			replicas = append(replicas, &track{spans: []*span{{Interval: in}}})
		}
		s.replicas = append(s.replicas, replicas)
	}
	if cut := s.extend(globalState{{&span{Interval: hlc.Interval{Start: at(1)}}}}); cut != nil {
		t.Errorf("found a cut where there is none, with %d dead ends to spare", s.budget)
	}
}
