package main

import (
	"bytes"
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mulligan-kv/mulligan/internal/bench"
)

// A proxy delays TCP connections, by the same time in each direction.
type proxy struct {
	oneWay time.Duration
	// learn, if not nil, sees what the caller sends, and may find the connection's true delay in it.
	learn func(sent []byte) (oneWay time.Duration, ok bool)
	sleep func(time.Duration)
}

// route returns the address by which a client in one region reaches a server in another.
func (r *rig) route(from, to int, server string) (string, error) {
	oneWay := r.network.RoundTrip[from][to] / 2
	if oneWay == 0 {
		return server, nil // a proxy would only cost the peer processor time
	}
	return r.listen(proxy{oneWay: oneWay, sleep: sleepExactly}, server)
}

// listen serves p in front of server until the rig closes, and returns its address.
func (r *rig) listen(p proxy, server string) (string, error) {
	l, err := net.Listen("tcp", bench.Loopback(0))
	if err != nil {
		return "", err
	}
	open, stop := context.WithCancel(context.Background())
	r.atEnd(func() {
		l.Close()
		stop()
	})
	go func() {
		for {
			caller, err := l.Accept()
			if err != nil {
				return
			}
			go func() {
				defer caller.Close()
				defer context.AfterFunc(open, func() { caller.Close() })()
				if callee, err := net.Dial("tcp", server); err == nil {
					p.join(caller, callee)
				}
			}()
		}
	}()
	return l.Addr().String(), nil
}

// join relays between two connections until either ends, and closes both.
func (p proxy) join(caller, callee net.Conn) {
	var oneWay atomic.Int64
	oneWay.Store(int64(p.oneWay))
	current := func([]byte) time.Duration { return time.Duration(oneWay.Load()) }
	var back sync.WaitGroup
	back.Go(func() { p.relay(caller, callee, current) })
	p.relay(callee, caller, func(sent []byte) time.Duration {
		if p.learn != nil {
			if d, ok := p.learn(sent); ok {
				oneWay.Store(int64(d))
			}
		}
		return current(sent)
	})
	back.Wait()
}

// relay goes on reading while earlier bytes are in flight, so it adds latency and leaves
// the bandwidth alone.
func (p proxy) relay(to, from net.Conn, delay func([]byte) time.Duration) {
	type chunk struct {
		data []byte
		due  time.Time
	}
	inFlight := make(chan chunk, 4096)
	go func() {
		defer close(inFlight)
		buf := make([]byte, 64<<10)
		for {
			n, err := from.Read(buf)
			if n > 0 {
				inFlight <- chunk{bytes.Clone(buf[:n]), time.Now().Add(delay(buf[:n]))}
			}
			if err != nil {
				return
			}
		}
	}()
	defer to.Close()
	for c := range inFlight {
		p.sleep(time.Until(c.due))
		if _, err := to.Write(c.data); err != nil {
			from.Close() // which ends the reader, and so this loop
		}
	}
}

// sleepExactly leaves the last millisecond to the kernel. An idle Go program sleeps in whole
// milliseconds, which would give the peers longer delays than Mulligan has.
func sleepExactly(d time.Duration) {
	due := time.Now().Add(d)
	time.Sleep(d - time.Millisecond)
	for left := time.Until(due); left > 0; left = time.Until(due) {
		timeout := unix.NsecToTimeval(left.Nanoseconds())
		_, _ = unix.Select(0, nil, nil, nil, &timeout) // a signal only makes for another turn
	}
}
