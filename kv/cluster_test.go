package kv_test

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/kv"
)

// refused checks that err is an ErrConfig that gives cause, on one line.
func refused(t *testing.T, err error, cause string) {
	t.Helper()
	if !errors.Is(err, kv.ErrConfig) || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "\n") {
		t.Errorf("got %q, want an ErrConfig of one line with %q", err, cause)
	}
}

func writeFile(t *testing.T, name, content string) (path string) {
	t.Helper()
	path = filepath.Join(t.TempDir(), name)
	must(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func TestADirectoryKeepsItsDataAndItsShape(t *testing.T) {
	dir := t.TempDir()
	var want []string
	withCluster(t, kv.Config{Dir: dir, Nodes: 4, Replicas: 2}, func(t *testing.T, c *kv.Cluster) {
		want = connect(t, c, kv.ClientConfig{}).fill("k", 50)
		_, err := kv.Open(kv.Config{Dir: dir})
		refused(t, err, "in use")
	})
	_, err := kv.Open(kv.Config{Dir: dir, Nodes: 3})
	refused(t, err, "holds a cluster of 4 nodes with N=2")

	withCluster(t, kv.Config{Dir: dir}, func(t *testing.T, c *kv.Cluster) {
		if c.Nodes() != 4 || c.Replicas() != 2 {
			t.Errorf("reopened with %d nodes and N=%d, want 4 and 2", c.Nodes(), c.Replicas())
		}
		if got := connect(t, c, kv.ClientConfig{R: 1}).scan(""); !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	})
}

func TestAStrangeDirectoryIsLeftAlone(t *testing.T) {
	for cause, path := range map[string]string{
		"format version 99": writeFile(t, "mulligan.json", `{"format": 99, "nodes": "many"}`),
		"damaged":           writeFile(t, "mulligan.json", `{"format": 1, "nod`),
		"thesis.tex":        writeFile(t, "thesis.tex", "Chapter 1"),
	} {
		_, err := kv.Open(kv.Config{Dir: filepath.Dir(path)})
		refused(t, err, cause)
		if entries, _ := os.ReadDir(filepath.Dir(path)); len(entries) != 1 {
			t.Errorf("%s: the directory now holds %v", cause, entries)
		}
	}
}

func TestImpossibleSettings(t *testing.T) {
	for cause, cfg := range map[string]kv.Config{
		"from 1 to 64 nodes, not 65":         {Nodes: kv.MaxNodes + 1},
		"N=3 replicas do not fit on 2 nodes": {Nodes: 2, Replicas: 3},
		"N=4 replicas do not fit on 3 nodes": {Replicas: 4},
		"window cannot be negative":          {Window: -1},
		"durations must be from 0":           {Network: kv.Network{Jitter: -1}},
	} {
		_, err := kv.Open(cfg)
		refused(t, err, cause)
	}
	c := open(t, kv.Config{Nodes: 2})
	for cause, cfg := range map[string]kv.ClientConfig{
		"N=3": {N: 3}, "R=3": {R: 3}, "W=2": {N: 1, W: 2}, "W=-1": {W: -1}, "region": {Region: kv.Regions}, "timeout": {Timeout: -1},
	} {
		_, err := c.Client(cfg)
		refused(t, err, cause)
	}
}

// No coordinator will ever tell it the membership.
func TestNodeWhoseDirectoryWasDeletedTakesWrites(t *testing.T) {
	dir := t.TempDir()
	withCluster(t, kv.Config{Dir: dir}, func(t *testing.T, c *kv.Cluster) { connect(t, c, kv.ClientConfig{}).put("k", "old") })
	must(t, os.RemoveAll(filepath.Join(dir, "node-1")))
	withCluster(t, kv.Config{Dir: dir}, func(t *testing.T, c *kv.Cluster) {
		connect(t, c, kv.ClientConfig{W: 3}).put("k", "new")
		connect(t, c, kv.ClientConfig{}).expect("k", "new")
	})
}
