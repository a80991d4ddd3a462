package main

import (
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/bench"
	"github.com/mulligan-kv/mulligan/kv"
)

// Measure fails unless the store has what the callers were told. The sizes here are far below the suite's.
func TestOverloadTrialsVerify(t *testing.T) {
	long(t)
	t.Parallel()
	c := liveCluster{T: t}
	d, err := bench.Deploy(t.Context(), "mulligan", kv.Network{}, 3)
	c.check(err)
	defer func() { c.check(d.Close()) }()

	s, err := bench.Measure(t.Context(), bench.Trial{App: "large-values", Cluster: d.File(0), Clients: 2, Duration: 100 * time.Millisecond})
	c.check(err)
	if s.Calls.Failed > 0 {
		t.Errorf("large values: got %+v", s.Calls)
	}
	s, err = bench.Measure(t.Context(), bench.Trial{App: "many-keys", Cluster: d.File(0), Clients: 1, Keys: 100, Limit: time.Minute})
	c.check(err)
	if s.Calls.Failed > 0 || s.Calls.Answer.Outcome != bench.Committed {
		t.Errorf("many keys: got %+v", s.Calls)
	}
}
