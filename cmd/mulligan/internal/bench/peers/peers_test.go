package main

import (
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/bench"
)

// In a clique every pair of tasks conflicts, and measure fails on a wrong result.
func TestPeersColourAClique(t *testing.T) {
	for _, system := range []bench.System{bench.Etcd, bench.Redis, bench.Lua, bench.LuaOnDisk, bench.Postgres, bench.Procedures} {
		t.Run(string(system), func(t *testing.T) {
			t.Parallel()
			if err := system.Installed(); err != nil {
				t.Skip(err)
			}
			s, err := measure(t.Context(), bench.Trial{System: system, App: "coloring", Graph: "clique:12", Network: "regional", Clients: 6})
			if err != nil || s.Tasks != 12 || s.Attempts < s.Tasks {
				t.Fatalf("got %+v, %v", s, err)
			}
		})
	}
}

func TestEachProgramIsRightInEachLanguage(t *testing.T) {
	for _, system := range []bench.System{bench.Memory, bench.Lua, bench.Procedures} {
		t.Run(string(system), func(t *testing.T) {
			t.Parallel()
			if err := system.Installed(); err != nil {
				t.Skip(err)
			}
			for _, app := range append(bench.GraphApps(), "bank") {
				trial := bench.Trial{System: system, App: app, Graph: "powerlaw:60", Network: "none", Clients: 1, Duration: 50 * time.Millisecond, Skew: 2}
				s, err := measure(t.Context(), trial)
				for app == "bank" && err == nil && s.Tasks == 0 && trial.Duration < 5*time.Second { // the machine has stalled
					trial.Duration *= 2
					s, err = measure(t.Context(), trial)
				}
				if err != nil || s.Tasks < 60 && app != "bank" || s.Tasks == 0 {
					t.Errorf("%s: got %+v, %v", app, s, err)
				}
			}
		})
	}
}
