package bench

import "testing"

func TestLargeStoreVerdicts(t *testing.T) {
	small, large := Trial{App: appLargeStore, Keys: 10}, Trial{App: appLargeStore, Keys: 100}
	base := Sample{Readings: Readings{restartSeconds: {1}, showMS: {1}, historyMS: {1}, findRiseMiB: {0}}}
	for name, c := range map[string]struct {
		large       Sample
		met, missed int
	}{
		"at the targets": {Sample{Readings: Readings{restartSeconds: {1, 3, 9}, showMS: {3}, historyMS: {3}, findRiseMiB: {256}}}, 5, 0},
		"past them":      {Sample{Readings: Readings{restartSeconds: {1, 4, 4}, showMS: {4}, historyMS: {4}, findRiseMiB: {257}}}, 1, 4},
		"not measured":   {Sample{}, 1, 0},
		"stopped":        {Sample{Unfinished: true}, 1, 4},
	} {
		verdicts := map[string]int{}
		for _, row := range storeFindings(small, large) {
			verdicts[row.find(results{small: {base}, large: {c.large}}).Verdict]++
		}
		if verdicts[met] != c.met || verdicts[missed] != c.missed {
			t.Errorf("%s: got %v, want %d met and %d missed", name, verdicts, c.met, c.missed)
		}
	}
}
