package bench

import (
	"context"
	"io"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestStatistics(t *testing.T) {
	for name, c := range map[string][2]Spread{
		"odd":   {spreadOf([]float64{9, 1, 2}), {2, 1, 9}},
		"even":  {spreadOf([]float64{4, 1, 2, 9}), {3, 1, 9}},
		"ratio": {Spread{20, 10, 40}.over(Spread{4, 2, 5}), {5, 2, 20}},
		"gain":  {Spread{1.5, 1, 2}.gain(), {50, 0, 100}},
		"loss":  {Spread{0.75, 0.5, 1.25}.loss(), {25, -25, 50}},
	} {
		if c[0] != c[1] {
			t.Errorf("%s: got %v, want %v", name, c[0], c[1])
		}
	}
	usage := []Usage{{Disk: 1}, {Disk: 1}, {Disk: 3}, {Disk: 5}, {Disk: 6}, {Disk: 6}}
	if got := growth(usage, func(u Usage) float64 { return u.Disk }); got != 1.5 {
		t.Errorf("growth: got %v, want 1.5", got)
	}
}

func TestTable(t *testing.T) {
	got := table{{"A", "Unused", "B"}, {"2×", "", "x|y"}, {"3×", "", ""}}.String()
	if want := "| A  | B    |\n| -- | ---- |\n| 2× | x\\|y |\n| 3× |      |\n"; got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

func TestTheFasterBaselineCounts(t *testing.T) {
	ours := Config{}.trial(appColoring, clique, global)
	r := results{
		ours:                  {{Tasks: 40, Seconds: 1}},
		ours.sequential(1, 3): {{Tasks: 40, Seconds: 30}},
		ours.sequential(2, 2): {{Tasks: 40, Seconds: 10}},
	}
	f := againstSequential(acrossRegions, ours).find(r)
	if f.Value.Median != 10 || f.Verdict != "missed" || f.Measure != "optimistic against sequential N3R2W2" {
		t.Errorf("got %+v with %v", f, f.Value)
	}
}

func TestOnlyWaitersOverlapAndRunsAreShared(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := Config{Graphs: []string{clique}, Runs: 3, Overlap: true, OverlapClients: 24, Progress: io.Discard}
		r := newRunner(c, func(context.Context, Trial) (Sample, error) {
			time.Sleep(time.Hour)
			return Sample{Tasks: 1, Seconds: 1}, nil
		})
		plans, began := [][]comparison{c.global(), c.clients()}, time.Now()
		for _, plan := range plans {
			if err := r.take(t.Context(), trialsOf(plan), trialsOf(slices.Concat(plans...))); err != nil {
				t.Fatal(err)
			}
		}
		// Four optimistic trials and four large sequential ones go alone, and the rest at once.
		if got, want := int(time.Since(began).Hours()), 8*c.Runs+1; got != want {
			t.Errorf("took %d turns, want %d", got, want)
		}
		for trial, runs := range r.results {
			if len(runs) != c.Runs {
				t.Errorf("%v ran %d times", trial, len(runs))
			}
		}
	})
}

func TestRepeatingWorkloadsVerify(t *testing.T) {
	for _, app := range []string{appDisjoint, appWeather, appConjunctive, appHotCounter, appBank} {
		trial := Config{}.trial(app, "grid:4", none)
		trial.Duration, trial.PutRatio = 200*time.Millisecond, 0.5
		if _, err := Measure(t.Context(), trial); err != nil {
			t.Errorf("%s: %v", app, err)
		}
	}
}
