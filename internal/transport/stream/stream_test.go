package stream

import (
	"math/rand/v2"
	"testing"
	"time"
)

func TestDeliversInOrderOverABadLink(t *testing.T) {
	for seed := range uint64(50) {
		r := rand.New(rand.NewPCG(seed, 0))
		var s Sender[int]
		var inFlight []Stretch[int]
		var got []int
		const items = 100
		for step := 0; s.Acked() < items; step++ {
			if step > 100*items {
				t.Fatalf("seed %d: stuck at %d items", seed, len(got))
			}
			now := time.Unix(int64(step), 0)
			if s.Pushed() < items {
				s.Push(int(s.Pushed()))
			}
			inFlight = append(inFlight[max(0, len(inFlight)-4):], s.Next(now, 5*time.Second))
			news, _ := inFlight[r.IntN(len(inFlight))].News(uint64(len(got)))
			if got = append(got, news...); r.IntN(3) == 0 {
				s.Ack(uint64(len(got)), now)
			}
		}
		for i, item := range got {
			if item != i {
				t.Fatalf("seed %d: item %d is %d", seed, i, item)
			}
		}
	}
}
