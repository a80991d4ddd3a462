package sim

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/hlc"
)

func at(t hlc.Time) hlc.Stamp { return hlc.Stamp{Time: t} }

// attempt returns an attempt of the task that has its client's number.
func attempt(client int, t hlc.Time, read, write Access, fate Fate) Attempt {
	a := Attempt{
		Task: Task{0, client}, Client: Client{0, client}, Stamp: at(t), Stamped: time.Unix(int64(t), 0),
		Reads: []Access{read}, Writes: []Access{write}, Fate: fate,
	}
	if fate == FateCommitted {
		a.Effects = 1
	}
	return a
}

// colors returns an answer for the vertices a and b.
func colors(asOf hlc.Time, a, b string) []graph.Value {
	return []graph.Value{{Vertex: "a", JSON: []byte(a), AsOf: at(asOf)}, {Vertex: "b", JSON: []byte(b), AsOf: at(asOf)}}
}

// sound returns a history that keeps every promise. Client 1 misses client 0's write, is undone and tries
// again. Client 2 shares a key only with a kv client, and reads its write.
func sound() *History {
	return &History{
		Jobs: []Job{{Tasks: 3, Named: true}},
		Runs: []Run{{Ended: at(40), Succeeded: true}},
		Attempts: []Attempt{
			attempt(0, 10, Access{"x", Absent}, Access{"x", "a"}, FateCommitted),
			attempt(1, 20, Access{"x", Absent}, Access{"y", "b"}, FateUndone),
			attempt(2, 30, Access{"z", "p"}, Access{"z", "c"}, FateCommitted),
			attempt(1, 40, Access{"x", "a"}, Access{"y", "d"}, FateCommitted),
		},
		Plain:    []PlainWrite{{Access: Access{"z", "p"}, Stamp: at(25), Majority: time.Unix(26, 0)}},
		Paused:   []Client{{0, 1}},
		Replicas: []State{{"x": "a", "y": "d", "z": "c"}, {"x": "a", "y": "d", "z": "c"}},
		Forbidden: func(s State) error {
			if s["x"] != Absent && s["y"] == "b" {
				return errors.New("x with y = b")
			}
			return nil
		},
		Views: []View{{Node: 1, At: at(20), Horizon: at(20), State: State{"x": "a"}}},
		Followers: []Following{{Source: "x", Check: checkMirror, Steps: []Step{
			{Standing: Standing{Term: "t"}, Stamp: at(5)},
			{Standing: Standing{"t", 1, hlc.Stamp{}}, Stamp: at(15), Writes: State{mirrorPrefix + "x": "a"}},
			{Standing: Standing{"t", 2, at(10)}, Stamp: at(55)},
		}}},
		Graph: &LiveGraph{
			Check: graphApps["coloring"].check,
			Changes: []Step{
				{Stamp: at(10), Writes: State{vertexPrefix + "a": "0", vertexPrefix + "b": "0"}},
				{Stamp: at(35), Writes: State{edgePrefix + "a\x00b": "1", edgePrefix + "b\x00a": "1"}},
			},
			Answers: []ShownAnswer{{Values: colors(20, "0", "0"), Covers: at(30)}, {Values: colors(40, "0", "1"), Last: true}},
		},
		Done:  map[Task]hlc.Stamp{{0, 0}: at(10), {0, 1}: at(40), {0, 2}: at(30)},
		Ended: time.Unix(1, 0),
		Holds: func(int, string) bool { return true },
	}
}

func TestEachCheckerCatchesABrokenHistory(t *testing.T) {
	add := func(h *History, a Attempt) { h.Attempts = append(h.Attempts, a) }
	restore := Attempt{Stamp: at(50), Fate: FateCommitted, Restores: new(at(30))}
	for _, c := range []struct {
		checker func(*History) error
		spoil   func(*History)
		want    string
	}{
		{Serial, func(h *History) { h.Attempts[3].Reads[0].Value = Absent }, `read x as "", but a serial run has "a"`},
		{Serial, func(h *History) { h.Plain[0].Stamp = at(35) }, `read z as "p"`},
		{Serial, func(h *History) { add(h, Attempt{Task: Task{0, 2}, Stamp: at(50), Fate: FateCommitted}) }, "task 2 of job 0 committed twice"},
		{Serial, func(h *History) { delete(h.Replicas[1], "z") }, `node 1 holds z as ""`},
		{Serial, func(h *History) { h.Replicas[1]["z"] = "p" }, `node 1 holds z as "p"`},
		{Serial, func(h *History) { h.Replicas[0]["w"] = "stray" }, `node 0 holds w as "stray"`},
		{Plain, func(h *History) { h.Attempts[2].Reads[0].Value = Absent }, `overwrote the plain write of "p"`},
		{Serial, func(h *History) { h.Attempts[2].Unsent = []string{"z"} }, "without its writes of [z]"},
		{Serial, func(h *History) {
			h.Attempts[2].Steps, h.Attempts[2].Sums = []Access{{"n", "+2"}}, []Access{{"n", "3"}}
		}, `its sum of n as "3"`},
		{Snapshot, func(h *History) { h.Views[0].Acknowledged = at(30) }, "lacks task 2"},
		{Snapshot, func(h *History) { h.Replays = []Replay{{at(10), at(40), []hlc.Stamp{at(40)}}} }, "skips task 2"},
		{Order, func(h *History) { h.Calls = []Call{{Task: Task{0, 0}, Repeats: &Task{0, 1}}} }, "after its repeat"},
		{Selective, func(h *History) { h.Attempts[0].Fate, h.Attempts[0].Transaction = FateUndone, true }, "task 0 of job 0 at"},
		{Selective, func(h *History) {
			h.Attempts[2].Fate, h.Attempts[2].Reads, h.Attempts[2].Follows = FateUndone, nil, []Task{{0, 0}}
		}, "was undone, though"},
		{Plain, func(h *History) { h.Plain = append(h.Plain, PlainWrite{Access: Access{"x", "q"}, Stamp: at(50)}) }, `without the later plain write of "q"`},
		{Guarded, func(h *History) { h.Attempts[1].Fate = FateCommitted }, "after task 1 of job 0 at"},
		{Snapshot, func(h *History) { h.Views[0].State["y"] = "b" }, `holds y as "b", but`},
		{Snapshot, func(h *History) { add(h, restore) }, `leaves y as "d", not ""`},
		{Final, func(h *History) { delete(h.Done, Task{0, 2}) }, "task 2 of job 0 committed at"},
		{Final, func(h *History) { add(h, restore) }, "task 1 of job 0 committed at 1970-01-01T00:00:00.000000000Z"},
		{Final, func(h *History) { h.Attempts[0].RolledBack = true }, "and was rolled back"},
		{Effects, func(h *History) { h.Attempts[0].Effects = 0 }, "called 0 times"},
		{Effects, func(h *History) { h.Attempts[0].Effects = 2 }, "called 2 times"},
		{Effects, func(h *History) { h.Attempts[1].Effects = 1 }, "is undone, and its effect"},
		{Guarded, func(h *History) { h.Attempts[2].Refused = &Attempt{Writes: []Access{{"y", "e"}}} }, "though they break nothing"},
		{Order, func(h *History) { h.Calls = []Call{{Task: Task{0, 1}, Answer: FateFailed}} }, "said to have failed"},
		{Order, func(h *History) { h.Calls = []Call{{Task: Task{0, 7}, Answer: FateCommitted}} }, "said to have committed"},
		{Order, func(h *History) { h.Calls = []Call{{Task: Task{0, 1}, Answer: FateCommitted}} }, "after 0 calls"},
		{Order, func(h *History) { h.Calls = []Call{{Task: Task{0, 0}, Began: at(10)}} }, "before what had committed"},
		{Order, func(h *History) { h.Calls = []Call{{Task: Task{0, 1}, Session: 1}, {Task: Task{0, 2}, Session: 1}} }, "of the same session"},
		{Deleted, func(h *History) { h.Deleted, h.Queues = []string{"q"}, []map[string][]string{{"q": {"item"}}} }, "which was deleted"},
		{Deleted, func(h *History) {
			h.Crowded, h.Queues = []string{"7"}, []map[string][]string{{crowdedKey: {"7", "3"}}}
		}, "has the versions [3 7]"},
		{Followed, func(h *History) { h.Followers[0].Steps[1].Writes = nil }, `x is "a", and its copy is ""`},
		{Followed, func(h *History) { h.Followers[0].Steps[2].Number = 3 }, "step 3 of run 0 committed"},
		{Followed, func(h *History) { h.Followers[0].Steps[2].Run = 1 }, "step 2 of run 1 committed"},
		{Followed, func(h *History) { add(h, Attempt{Stamp: at(50), Fate: FateCommitted, Restores: new(at(10))}) }, "the record had step 0"},
		{Followed, func(h *History) { add(h, Attempt{Stamp: at(50), Fate: FateCommitted, Deletes: true}) }, `in term ""`},
		{Answered, func(h *History) { h.Graph.Answers[0].Values = colors(35, "0", "0") }, "1 wrong edges"},
		{Answered, func(h *History) { h.Graph.Answers[0].Values[1].AsOf = at(21) }, "and another"},
		{Answered, func(h *History) { h.Graph.Answers[0].Covers = at(35) }, "was awaited"},
		{Answered, func(h *History) { h.Graph.Answers[0].Last = true }, "does not cover every change"},
		{Answered, func(h *History) { add(h, restore) }, "1 skipped a smaller one"},
		{Answered, func(h *History) { h.Graph.Answers[1].Last = false }, "after the faults had healed"},
		{Clocks, func(h *History) { h.Attempts[3].Stamp.Time += hlc.Time(time.Hour) }, "in the future"},
		{Undone, func(h *History) { h.Replicas[1]["y"] = "b" }, `node 1 holds y as "b", which the undone`},
		{Undone, func(h *History) { h.Attempts[2].Reads = []Access{{"y", "b"}} }, "task 2 of job 0 committed after reading y"},
		{Selective, func(h *History) { h.Paused = append(h.Paused, Client{0, 2}) }, "client 2 of run 0 had no part in any violation, yet was paused"},
		{Selective, func(h *History) { h.Attempts[0].Fate = FateUndone }, "though its reads were fresh"},
		{Selective, func(h *History) { h.Exclusive = true }, "though it held its locks"},
		{Selective, func(h *History) { add(h, Attempt{Client: Client{0, 2}, Task: Task{0, 2}, Fate: FateAbandoned}) }, "yet redid task 2"},
		{Progress, func(h *History) { h.Attempts = h.Attempts[:3] }, "run 0 returned nil"},
		{Progress, func(h *History) { h.Runs[0].Ended = at(30) }, "had not committed"},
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
