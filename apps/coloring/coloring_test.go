package coloring

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

func TestCheck(t *testing.T) {
	path, err := graph.Read(t.Context(), strings.NewReader("0 1\n1 2\n"), "path", graph.Options{})
	if err != nil {
		t.Fatal(err)
	}
	for want, colors := range map[string]Colors{
		"<nil>":                     {1, 0, 1},
		"1 wrong edges":             {0, 0, 1},
		"1 vertices have no colour": {0, 1, None},
		"1 skipped a smaller one":   {0, 1, 99},
	} {
		if got := fmt.Sprint(colors.Check(path)); !strings.Contains(got, want) {
			t.Errorf("%v: got %s, want %s", colors, got, want)
		}
	}
}

func TestOnlyRollbackMakesItRight(t *testing.T) {
	g, err := graph.PowerLaw(300, 1)
	if err != nil {
		t.Fatal(err)
	}
	for mode, right := range map[runtime.Mode]bool{runtime.Optimistic: true, runtime.Unchecked: false} {
		synctest.Test(t, func(t *testing.T) {
			cluster, err := runtime.Start(runtime.Config{Store: kv.Config{Network: kv.Global(), NoSync: true}})
			if err != nil {
				t.Fatal(err)
			}
			defer cluster.Close()
			job := Job(g)
			job.Mode = mode
			if _, err := cluster.Run(t.Context(), job); err != nil {
				t.Fatal(err)
			}
			store, _ := cluster.Store().Client(kv.ClientConfig{})
			defer store.Close()
			colors, err := Read(t.Context(), store, g)
			if err != nil {
				t.Fatal(err)
			}
			if err := colors.Check(g); (err == nil) != right {
				t.Errorf("%s: %v", mode, err)
			}
		})
	}
}
