package servers

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/kv"
)

func TestStatusWarnsOfABadlyPlacedCoordinator(t *testing.T) {
	from := func(region int) serverStatus {
		return serverStatus{ID: region, Region: fmt.Sprint("r", region), RoundTrips: tripsInMS(new(kv.Global()).RoundTrip[region][:])}
	}
	for region, want := range []string{"", "163 ms away, and from region r0 that would be 103 ms"} {
		status := Status{Nodes: []serverStatus{from(0), from(1), from(2)}, Coordinators: []serverStatus{from(region), {}}}
		if got := strings.Join(status.judgeCoordinator(), "\n"); !strings.HasSuffix(got, want) || (got == "") != (want == "") {
			t.Errorf("in region %d: %q", region, got)
		}
	}
}
