package bench

import (
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"
)

func TestProxyDelaysWithoutQueueing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		caller, near := net.Pipe()
		far, echo := net.Pipe()
		defer caller.Close()
		learn := func(sent []byte) (time.Duration, bool) { return 50 * time.Millisecond, string(sent) == "!" }
		go Proxy{OneWay: 10 * time.Millisecond, Learn: learn}.join(near, far)
		go func() { _, _ = io.Copy(echo, echo) }()

		for _, step := range []struct {
			send string
			want time.Duration
		}{{"abc", 20 * time.Millisecond}, {"!", 100 * time.Millisecond}, {"de", 100 * time.Millisecond}} {
			began, got := time.Now(), make([]byte, len(step.send))
			for _, b := range []byte(step.send) {
				if _, err := caller.Write([]byte{b}); err != nil {
					t.Fatal(err)
				}
			}
			if _, err := io.ReadFull(caller, got); err != nil || string(got) != step.send || time.Since(began) != step.want {
				t.Errorf("%q came back as %q after %v, not %v (%v)", step.send, got, time.Since(began), step.want, err)
			}
		}
	})
}
