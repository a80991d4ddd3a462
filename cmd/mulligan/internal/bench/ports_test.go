package bench

import (
	"net"
	"testing"
)

func TestFreePortsAreNobodyElses(t *testing.T) {
	const n, ephemeral = 4, 1 << 15
	given := map[int]bool{}
	for range 20 {
		first, err := FreePorts(n)
		if err != nil {
			t.Fatal(err)
		}
		for port := first; port < first+n; port++ {
			if given[port] || port >= ephemeral {
				t.Fatalf("port %d is given twice, is in use, or is one that the system may give away", port)
			}
			given[port] = true
		}
		if next, err := net.Listen("tcp", Loopback(first+n)); err == nil {
			defer next.Close()
			given[first+n] = true
		}
	}
}
