package bench

import (
	"context"
	"net"
	"strconv"
	"time"
)

// Await asks until a server is ready, for a minute at most.
func Await(ctx context.Context, ready func() error) error {
	for deadline := time.Now().Add(time.Minute); ; {
		err := ready()
		if err == nil || time.Now().After(deadline) {
			return err
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(50 * time.Millisecond):
		}
	}
}

// Loopback returns the address of a port on this machine.
func Loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }

// FreePorts returns the first of n consecutive loopback ports that were free just now.
func FreePorts(n int) (first int, err error) {
	for range 100 {
		if first, err = tryPorts(n); err == nil {
			break
		}
	}
	return first, err
}

func tryPorts(n int) (first int, err error) {
	for i := range n { // the first is port 0, for the system to choose
		l, err := net.Listen("tcp", Loopback(first+i))
		if err != nil {
			return 0, err
		}
		defer l.Close()
		first = l.Addr().(*net.TCPAddr).Port - i
	}
	return first, nil
}
