package quorum

import (
	"fmt"
	"slices"
	"strconv"
	"testing"

	"github.com/mulligan-kv/mulligan/internal/base/datadir"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
)

const sampleKeys = 3000

func key(i int) string { return "vertex/" + strconv.Itoa(i) }

func TestEveryRegionHasAReplicaAndNodesShareItsLoad(t *testing.T) {
	for _, nodes := range []int{3, 4, 5, 9, 16, MaxNodes} {
		ring, load := threeZones(nodes), make([]float64, nodes)
		for i := range sampleKeys {
			var regions [3]int
			for node := range ring.Replicas(key(i), 3).All() {
				regions[node%3]++
				load[node]++
			}
			if regions != [...]int{1, 1, 1} {
				t.Fatalf("%d nodes: the regions have %v replicas of %s, want one each", nodes, regions, key(i))
			}
		}
		for node, got := range load {
			inRegion := (nodes - node%3 + 2) / 3
			if fair := sampleKeys / float64(inRegion); got < 0.5*fair || got > 1.6*fair {
				t.Errorf("%d nodes: node %d holds %.0f keys, want about %.0f", nodes, node, got, fair)
			}
		}
	}
}

func TestALargerNOnlyAddsReplicas(t *testing.T) {
	for _, nodes := range []int{1, 7, MaxNodes} {
		ring := threeZones(nodes)
		for i := range 50 {
			var fewer Set
			for n := 1; n <= nodes; n++ {
				more := ring.Replicas(key(i), n)
				if more.Len() != n || fewer&^more != 0 {
					t.Fatalf("%d nodes: %s is on %b at N=%d, after %b", nodes, key(i), more, n, fewer)
				}
				fewer = more
			}
		}
	}
}

func TestKeysMoveOnlyToANewNode(t *testing.T) {
	for _, nodes := range []int{3, 5, 9, 20} {
		before, after, moved := threeZones(nodes), threeZones(nodes+1), 0
		for i := range sampleKeys {
			switch gained := after.Replicas(key(i), 3) &^ before.Replicas(key(i), 3); gained {
			case 0:
			case Only(nodes):
				moved++
			default:
				t.Fatalf("adding node %d moves %s to %v", nodes, key(i), slices.Collect(gained.All()))
			}
		}
		if fair := 3 * sampleKeys / (nodes + 1); moved < fair/2 || moved > fair*3/2 {
			t.Errorf("adding node %d moves %d replicas, want about %d", nodes, moved, fair)
		}
	}
}

// If this fails, data that is already stored can no longer be found.
func TestPlacementNeverChanges(t *testing.T) {
	for _, golden := range []struct {
		nodes, n int
		want     string
	}{
		{3, 1, "[[2] [1] [0] [2] [2] [2]]"},
		{5, 3, "[[2 3 4] [2 3 4] [2 3 4] [2 3 4] [2 3 4] [0 1 2]]"},
		{64, 4, "[[22 33 50 55] [16 23 37 42] [3 6 50 52] [6 17 39 40] [14 22 35 54] [19 22 29 39]]"},
	} {
		ring := threeZones(golden.nodes)
		var placed [][]int
		for i := range 6 {
			placed = append(placed, slices.Collect(ring.Replicas(key(i), golden.n).All()))
		}
		if got := fmt.Sprint(placed); got != golden.want {
			t.Errorf("%d nodes, N=%d: got %s, want %s", golden.nodes, golden.n, got, golden.want)
		}
	}
}

func threeZones(nodes int) *Ring { return NewRing(wire.Founding(datadir.Placement{}.Or(nodes))) }

func TestReplicasGoToDifferentZones(t *testing.T) {
	for _, placement := range [][]int{{0, 0, 1, 1, 2, 2}, {0, 0, 0, 0, 1, 2}, {0, 1, 2, 3, 4, 0, 0}, {0, 0, 0, 1}} {
		ring := NewRing(wire.Founding(placement))
		for i := range sampleKeys {
			var zones Set
			for node := range ring.Replicas(key(i), 3).All() {
				zones |= Only(placement[node])
			}
			if zones.Len() != min(3, slices.Max(placement)+1) {
				t.Fatalf("%v: %s is in the zones %b", placement, key(i), zones)
			}
		}
	}
}
