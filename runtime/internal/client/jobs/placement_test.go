package jobs

import (
	"slices"
	"strconv"
	"testing"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// Another process may have more regions in its file, or in its simulated network.
func TestPlacementAllowsForUnknownRegions(t *testing.T) {
	fabric := quorum.NewFabric(nil, transport.NewMap(make([]string, 5), []string{""}, 3), []int{0, 1, 2, 0, 1}, 3)
	keys := func(task int) Keys { return Keys{Reads: []string{strconv.Itoa(task)}} }
	p := &Placement{Owners: []int{0, 1}, Regions: []int{0, 4}, keys: keys, fabric: fabric}
	p.NearReplicas(p.Owners)
	if !slices.Equal(p.Owners, []int{0, 0}) {
		t.Errorf("the owners are %v", p.Owners)
	}
}
