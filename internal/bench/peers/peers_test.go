package main

import (
	"io"
	"net"
	"os/exec"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/internal/bench"
)

// In a clique every pair of tasks conflicts, and measure fails on a wrong colouring.
func TestPeersColourAClique(t *testing.T) {
	for _, system := range []bench.System{bench.Etcd, bench.Redis} {
		t.Run(string(system), func(t *testing.T) {
			if _, err := exec.LookPath("redis-server"); err != nil && system == bench.Redis {
				t.Skip(err)
			}
			s, err := measure(t.Context(), bench.Trial{System: system, Graph: "clique:12", Network: "regional", Clients: 6})
			if err != nil || s.Tasks != 12 || s.Attempts < s.Tasks {
				t.Fatalf("got %+v, %v", s, err)
			}
		})
	}
}

func TestProxyDelaysWithoutQueueing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		caller, near := net.Pipe()
		far, echo := net.Pipe()
		defer caller.Close()
		learn := func(sent []byte) (time.Duration, bool) { return 50 * time.Millisecond, string(sent) == "!" }
		go proxy{oneWay: 10 * time.Millisecond, learn: learn, sleep: time.Sleep}.join(near, far)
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
