package main

import (
	"os/exec"
	"testing"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/bench"
)

// In a clique every pair of tasks conflicts, and measure fails on a wrong colouring.
func TestPeersColourAClique(t *testing.T) {
	for _, system := range []bench.System{bench.Etcd, bench.Redis} {
		t.Run(string(system), func(t *testing.T) {
			if _, err := exec.LookPath("redis-server"); err != nil && system == bench.Redis {
				t.Skip(err)
			}
			s, err := measure(t.Context(), bench.Trial{System: system, Graph: "clique:12", Network: "regional", Clients: 6})
			if err != nil || s.Tasks != 12 || s.Attempts < s.Tasks {
				t.Fatalf("got %+v, %v", s, err)
			}
		})
	}
}
