package check

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
)

// sound returns a history that keeps every promise. Client 1 misses client 0's
// write, is undone and tries again; client 2 has a key to itself.
func sound() *History {
	at := func(t hlc.Time) hlc.Stamp { return hlc.Stamp{Time: t} }
	return &History{
		Tasks: 3,
		Attempts: []Attempt{
			{0, 0, at(1), []Access{{"x", Absent}}, []Access{{"x", "a"}}, FateCommitted, false},
			{1, 1, at(2), []Access{{"x", Absent}}, []Access{{"y", "b"}}, FateUndone, false},
			{2, 2, at(3), []Access{{"z", Absent}}, []Access{{"z", "c"}}, FateCommitted, false},
			{1, 1, at(4), []Access{{"x", "a"}}, []Access{{"y", "d"}}, FateCommitted, false},
		},
		Paused:   map[int]bool{1: true},
		Replicas: []State{{"x": "a", "y": "d", "z": "c"}, {"x": "a", "y": "d", "z": "c"}},
		Forbidden: func(s State) error {
			if s["x"] != Absent && s["y"] == "b" {
				return errors.New("x with y = b")
			}
			return nil
		},
		Snapshots: map[hlc.Stamp][]State{at(2): {{"x": "a"}, {"x": "a"}}},
		Done:      map[int]hlc.Stamp{0: at(1), 1: at(4), 2: at(3)},
		Ended:     time.Unix(1, 0),
		Holds:     func(int, string) bool { return true },
	}
}

func TestEachCheckerCatchesABrokenHistory(t *testing.T) {
	add := func(h *History, a Attempt) { h.Attempts = append(h.Attempts, a) }
	for _, c := range []struct {
		checker func(*History) error
		spoil   func(*History)
		want    string
	}{
		{Serial, func(h *History) { h.Attempts[3].Reads[0].Value = Absent }, `read x as "", but a serial run has "a"`},
		{Serial, func(h *History) { add(h, Attempt{Task: 2, Stamp: hlc.Stamp{Time: 5}, Fate: FateCommitted}) }, "task 2 committed twice"},
		{Serial, func(h *History) { delete(h.Replicas[1], "z") }, `node 1 holds z as ""`},
		{Serial, func(h *History) { h.Replicas[0]["w"] = "stray" }, `node 0 holds w as "stray"`},
		{Guarded, func(h *History) { h.Attempts[1].Fate = FateCommitted }, "after task 1 at"},
		{Snapshot, func(h *History) { h.Snapshots[hlc.Stamp{Time: 2}][1]["y"] = "b" }, `node 1 holds y as "b", but`},
		{Final, func(h *History) { delete(h.Done, 2) }, "task 2 committed at"},
		{Clocks, func(h *History) { h.Attempts[3].Stamp.Time += hlc.Time(time.Hour) }, "in the future"},
		{Undone, func(h *History) { h.Replicas[1]["y"] = "b" }, `node 1 holds y as "b", which the undone`},
		{Undone, func(h *History) { h.Attempts[2].Reads = []Access{{"y", "b"}} }, "task 2 committed after reading y"},
		{Selective, func(h *History) { h.Paused[2] = true }, "client 2 had no part in any violation, yet was paused"},
		{Selective, func(h *History) { h.Attempts[2].Fate = FateUndone }, "though its reads were fresh"},
		{Selective, func(h *History) { add(h, Attempt{Client: 2, Task: 2, Fate: FateAbandoned}) }, "yet redid task 2"},
		{Progress, func(h *History) { h.Attempts = h.Attempts[:3] }, "task 1 never committed"},
		{Progress, func(h *History) { h.Attempts[1].Fate = FateOpen }, "neither committed nor undone"},
	} {
		t.Run(c.want, func(t *testing.T) {
			h := sound()
			if err := c.checker(h); err != nil {
				t.Fatalf("the sound history fails: %v", err)
			}
			c.spoil(h)
			if err := c.checker(h); err == nil || !strings.Contains(err.Error(), c.want) {
				t.Fatalf("got %v", err)
			}
		})
	}
}
