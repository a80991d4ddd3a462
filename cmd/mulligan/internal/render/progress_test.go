package render

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/runtime"
)

func TestARepeatingJobShowsItsTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var got strings.Builder
		p := StartProgress(&got, runtime.Job{Name: "weather", Tasks: 1, Repeat: 15 * time.Second})
		p.Observe(runtime.Event{Kind: runtime.Committed})
		p.Observe(runtime.Event{Kind: runtime.Committed})
		time.Sleep(25 * time.Second) // the last commits can come after the time is up
		p.Stop()
		const want = "weather: 10s of 15s, 2 tasks committed, 0 attempts undone\n" +
			"weather: 15s of 15s, 2 tasks committed, 0 attempts undone\n"
		if got.String() != want {
			t.Errorf("got\n%swant\n%s", &got, want)
		}
	})
}

func TestAResumedJobCountsOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var got strings.Builder
		p := StartProgress(&got, runtime.Job{Name: "coloring", Tasks: 100})
		p.Resume(40)
		p.Observe(runtime.Event{Kind: runtime.Committed})
		time.Sleep(15 * time.Second)
		p.Stop()
		if want := "coloring: 41 tasks committed, 0 attempts undone\n"; got.String() != want {
			t.Errorf("got %q, want %q", &got, want)
		}
	})
}
