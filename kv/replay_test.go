package kv_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
)

func TestACommitStaysWholeAcrossPagesAndNodes(t *testing.T) {
	withCluster(t, kv.Config{Nodes: 3, Replicas: 2}, func(t *testing.T, c *kv.Cluster) {
		u := connect(t, c, kv.ClientConfig{W: 2})
		want := [][]string{u.fill("k/", 7000), {"k/00001=" + absent}}
		u.put("other", "1")
		must(t, u.Delete(t.Context(), "k/00001"))
		archive := c.Archive()
		defer archive.Close()
		replay, err := archive.Replay(t.Context(), hlc.Stamp{}, hlc.Stamp{})
		must(t, err)
		var got [][]string
		for commit, err := range replay.Commits(t.Context(), kv.Selection{Prefixes: []string{"k/"}}) {
			must(t, err)
			var lines []string
			for _, w := range commit.Writes {
				lines = append(lines, fmt.Sprint(w.Key, "=", show(w.Value)))
			}
			got = append(got, lines)
		}
		if !slices.EqualFunc(got, want, slices.Equal) {
			t.Errorf("got %d commits, which are not the %d that were made", len(got), len(want))
		}
	})
}
