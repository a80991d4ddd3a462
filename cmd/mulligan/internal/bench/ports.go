package bench

import (
	"fmt"
	"math/rand/v2"
	"net"
	"strconv"
	"sync/atomic"
)

// Servers get ports below those that the system hands out by itself, which begin at 32768 or later. One of those could go
// to a proxy or to any outgoing connection while its server was still starting.
const lowestPort, portCount = 10000, 9000

var (
	// Each process begins at a place of its own, and goes round, so that trials which start together get different ports.
	portOffset = rand.N(portCount)
	portsTried atomic.Int64
)

// Loopback returns the address of a port on this machine.
func Loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }

// FreePorts returns the first of n consecutive loopback ports that were free just now.
func FreePorts(n int) (first int, err error) {
	for range 100 {
		first = lowestPort + (portOffset+int(portsTried.Add(int64(n)))-n)%portCount
		if err = tryPorts(first, n); err == nil {
			return first, nil
		}
	}
	return 0, fmt.Errorf("found no %d free ports in a row: %w", n, err)
}

func tryPorts(first, n int) error {
	for port := first; port < first+n; port++ {
		l, err := net.Listen("tcp", Loopback(port))
		if err != nil {
			return err
		}
		l.Close()
	}
	return nil
}
