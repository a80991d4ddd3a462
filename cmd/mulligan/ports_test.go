package main

import (
	"fmt"
	"math/rand/v2"
	"net"
	"sync/atomic"
	"testing"
)

var nextPort atomic.Int64

// freePorts returns the first of n that no other test has been given.
func freePorts(n int) int { return int(nextPort.Add(int64(n))) - n }

// withPorts finds a run of free ports, below those that the system hands out by itself, before
// any test starts. Later, a child that was being forked could inherit a probe and keep its port.
type withPorts struct{ *testing.M }

func (m withPorts) Run() int {
	const enough = 200
	first := 20000 + rand.N(5000)
	for port := first; port < first+enough && port < 1<<15; port++ {
		if l, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", port)); err == nil {
			l.Close()
		} else {
			first = port + 1
		}
	}
	nextPort.Store(int64(first))
	return m.M.Run()
}
