package workload

import (
	"context"
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/apps/graph"
)

func TestOnlyAFailedResumeIsWarnedOf(t *testing.T) {
	for _, c := range []struct {
		afresh   []bool // of each answer in turn
		warnings int
	}{
		{[]bool{true, true, true}, 1},
		{[]bool{false, true, true}, 0},
	} {
		f := Follower{Options: graph.FollowOptions{Resume: true}}
		f.follow = func(_ context.Context, _ *graph.Stored, o graph.FollowOptions) error {
			for _, afresh := range c.afresh {
				o.OnAnswer(graph.Answer{Afresh: afresh})
			}
			return nil
		}
		var stderr strings.Builder
		if _, err := f.Run(t.Context(), new(graph.Stored), &stderr); err != nil {
			t.Fatal(err)
		}
		if got := strings.Count(stderr.String(), "warning:"); got != c.warnings {
			t.Errorf("answers computed afresh %v: %d warnings, want %d", c.afresh, got, c.warnings)
		}
	}
}
