package bench

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/runtime"
)

func TestVerdictsOnRunsThatWentBadly(t *testing.T) {
	trial := Config{}.timed(appHotCounter, global, 3)
	good := Sample{Tasks: 9, Seconds: 1, Calls: &Calls{ByRegion: []int{3, 3, 3}}}
	starved := Sample{Tasks: 9, Seconds: 1, Calls: &Calls{ByRegion: []int{9, 0, 0}, Failed: 2, FirstError: "too late"}}
	stopped := Sample{Seconds: 1, Unfinished: true, Stopped: errTooLong.Error()}
	fair := reading(trial, "fairness", "×", fairness, target{atLeast: 0.3})
	for name, c := range map[string]struct {
		comparison    comparison
		runs          []Sample
		verdict, note string
	}{
		"fair":                    {fair, []Sample{good}, met, ""},
		"zero is a figure":        {fair, []Sample{starved}, missed, ""},
		"a stopped run":           {fair, []Sample{good, good, stopped}, missed, "not done in time"},
		"no failure":              {failedCalls(trial), []Sample{good}, met, ""},
		"failures in one run":     {failedCalls(trial), []Sample{good, good, starved}, missed, "too late"},
		"failures of stopped run": {failedCalls(trial), []Sample{stopped}, missed, "not done in time"},
	} {
		f := c.comparison.find(results{trial: c.runs})
		if f.Verdict != c.verdict || !strings.Contains(f.Note, c.note) {
			t.Errorf("%s: got %+v", name, f)
		}
	}
}

func TestSuitesReportWhenEveryRunWasStopped(t *testing.T) {
	c := Config{Graphs: []string{clique}}
	for _, name := range []string{"slow", "hot", "overload"} {
		plan, r := suites[name].plan(c), results{}
		for _, trial := range trialsOf(plan) {
			r[trial] = []Sample{{Seconds: 1, Unfinished: true}}
		}
		report := c.report(name, plan, r)
		if table := report.Markdown(); strings.Contains(table, "| met") || !strings.Contains(table, "| missed") {
			t.Errorf("got\n%s", table)
		}
		_, err := json.Marshal(report)
		if err = errors.Join(err, report.Save(t.TempDir())); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestSlowTasksAreComparedWithTheLoopAndTheBestCount(t *testing.T) {
	plan, r := Config{Graphs: []string{clique}}.slow(), results{}
	seconds := map[int]float64{1: 40, 6: 8, 96: 2, 384: 4} // by clients
	for _, trial := range trialsOf(plan) {
		r[trial] = []Sample{{Tasks: 40, Seconds: seconds[trial.Clients]}}
	}
	var got []string
	for _, c := range plan {
		f := c.find(r)
		got = append(got, figure(f.Value.Median)+f.Verdict)
	}
	if want := "5 20met 10 0.5missed"; strings.Join(got, " ") != want {
		t.Errorf("got %v, want %s", got, want)
	}
}

func TestTheBenchmarksDeadlineIsNoAnswer(t *testing.T) {
	for want, err := range map[Outcome]error{
		Committed:  nil,
		Refused:    errors.New("too many keys"),
		InDoubt:    runtime.ErrInDoubt,
		Unanswered: fmt.Errorf("%w: %w", errGaveUp, runtime.ErrInDoubt),
	} {
		if got := answerOf(err, time.Now()).Outcome; got != want {
			t.Errorf("%v: got %s, want %s", err, got, want)
		}
	}
}

func TestTallyFindsStallsAndWrongSums(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster, err := runtime.Start(runtime.Config{})
		if err != nil {
			t.Fatal(err)
		}
		defer cluster.Close()
		calls := newTally()
		for _, pause := range []time.Duration{0, 4 * time.Second, 0} {
			time.Sleep(pause)
			_ = calls.do(t.Context(), cluster, raise("n")) // the tally has the error
		}
		_ = calls.do(t.Context(), cluster, func(*runtime.Tx) error { return errors.New("no") })
		s := calls.sample(time.Now())
		if s.Tasks != 3 || s.Calls.Failed != 1 || int(s.Calls.Stall) != 4 {
			t.Errorf("got %d commits and %+v", s.Tasks, s.Calls)
		}
		if got := calls.stall(time.Now().Add(9 * time.Second)); int(got) != 9 {
			t.Errorf("a stall of 9 s at the end counted as %v", got)
		}
		for _, c := range []struct {
			commits, inDoubt int
			right            bool
		}{{3, 0, true}, {2, 1, true}, {2, 0, false}, {4, 1, false}} {
			err := checkSum(t.Context(), cluster, []string{"n"}, c.commits, c.inDoubt)
			if (err == nil) != c.right {
				t.Errorf("%+v: got %v", c, err)
			}
		}
	})
}
