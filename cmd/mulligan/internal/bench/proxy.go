package bench

import (
	"bytes"
	"cmp"
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// A Proxy delays TCP connections, by the same time in each direction. In an idle process a delay may be up to 1 ms longer than asked.
type Proxy struct {
	OneWay time.Duration
	// Learn, if not nil, sees what the caller sends, and may find the connection's true delay in it.
	Learn func(sent []byte) (oneWay time.Duration, ok bool)
	// Answered, if not nil, counts the bytes that the server sends.
	Answered *atomic.Int64
}

// Listen serves p in front of server until ctx ends, and returns its address.
func (p Proxy) Listen(ctx context.Context, server string) (string, error) {
	l, err := net.Listen("tcp", Loopback(0))
	if err != nil {
		return "", err
	}
	context.AfterFunc(ctx, func() { l.Close() })
	go func() {
		for {
			caller, err := l.Accept()
			if err != nil {
				return
			}
			go func() {
				defer caller.Close()
				defer context.AfterFunc(ctx, func() { caller.Close() })()
				if callee, err := net.Dial("tcp", server); err == nil {
					p.join(caller, callee)
				}
			}()
		}
	}()
	return l.Addr().String(), nil
}

// join relays between two connections until either ends, and closes both.
func (p Proxy) join(caller, callee net.Conn) {
	var oneWay atomic.Int64
	oneWay.Store(int64(p.OneWay))
	answered := cmp.Or(p.Answered, new(atomic.Int64))
	var back sync.WaitGroup
	back.Go(func() {
		p.relay(caller, callee, func(answer []byte) time.Duration {
			answered.Add(int64(len(answer)))
			return time.Duration(oneWay.Load())
		})
	})
	p.relay(callee, caller, func(sent []byte) time.Duration {
		if p.Learn != nil {
			if d, ok := p.Learn(sent); ok {
				oneWay.Store(int64(d))
			}
		}
		return time.Duration(oneWay.Load())
	})
	back.Wait()
}

// relay goes on reading while earlier bytes are in flight, so it adds latency and leaves
// the bandwidth alone.
func (p Proxy) relay(to, from net.Conn, delay func([]byte) time.Duration) {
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
		// A sleep in the kernel would be more exact, but it takes a processor from Go's scheduler. With hundreds of
		// connections the proxy would then be what limits the rate.
		time.Sleep(time.Until(c.due))
		if _, err := to.Write(c.data); err != nil {
			from.Close() // which ends the reader, and so this loop
		}
	}
}
