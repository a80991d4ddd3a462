package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
)

// The checkers see what a user could see: the values that tasks and kv clients read and wrote,
// what became of each attempt, and what each replica holds. They share no code
// with the monitors, and are written to be plainly right rather than fast.

// A State maps keys to values. An absent key reads as Absent.
type State map[string]string

// Absent is what a read of no value gives, and what a delete writes. Every other
// value in a history is first written once only, and so names its writer.
const Absent = ""

// An Access is one read or write.
type Access struct{ Key, Value string }

// A Fate is what became of an attempt.
type Fate string

// The fates.
const (
	FateOpen      Fate = "open"
	FateAbandoned Fate = "abandoned" // never stamped
	FateFailed    Fate = "failed"    // its task returned an error
	FateCommitted Fate = "committed"
	FateUndone    Fate = "undone"
)

// A Task is one task of one of a history's jobs.
type Task struct{ Job, Number int }

func (t Task) String() string { return fmt.Sprintf("task %d of job %d", t.Number, t.Job) }

// MarshalText lets a Task be a key in JSON.
func (t Task) MarshalText() ([]byte, error) { return []byte(t.String()), nil }

// A Client is one client of one of a history's runs.
type Client struct{ Run, Number int }

func (c Client) String() string { return fmt.Sprintf("client %d of run %d", c.Number, c.Run) }

// An Attempt is one run of a task, a restore, or one step of a job's deletion. Its reads leave out those of its own writes.
type Attempt struct {
	Task   Task
	Client Client
	Stamp  hlc.Stamp
	// Stamped is the true time of the stamp.
	Stamped       time.Time
	Reads, Writes []Access
	// Steps has its calls of Add, Min and Max, with values such as "+5", "<5" and ">5".
	Steps []Access
	// Sums has its reads of counters that followed its steps.
	Sums []Access
	// Unsent has the keys that it wrote, and for which no write went to any node.
	Unsent []string
	// Refused has what it would have done, if it was refused for a predicate. Its own Writes and Steps are then empty.
	Refused *Attempt
	Fate    Fate
	// RolledBack says that the nodes were told to undo it, by the coordinator or by its client.
	RolledBack bool
	// Effects counts the calls of its one effect.
	Effects int
	// Accused says that there may be more against it than its reads: a value that a predicate
	// forbids, a lock with two holders, or a counter whose sum the runtime had to read.
	Accused bool
	// Follows has the tasks whose fate it shares: the one that scheduled it, or those before it in its session.
	Follows []Task
	// A Transaction runs beside the others of its client, and counts as reading the absence of each key that it creates.
	// A Hasty one may run out of time. Began is the horizon when it started.
	Transaction, Hasty bool
	Began              hlc.Stamp
	// Deletes makes it a step of the deletion of DeletedJob. Forgets then has the tasks whose progress it deletes.
	Deletes    bool
	DeletedJob string
	Forgets    []Task
	// DeletedFiller has the keys of a follower that such a step deletes. Like all filler, they are not among its Writes.
	DeletedFiller []string
	// Restores, if not nil, makes it a restore of the state at that horizon.
	Restores *hlc.Stamp
}

func (a Attempt) isTask() bool { return a.Restores == nil && !a.Deletes }

// changes returns its writes and its steps.
func (a Attempt) changes() []Access { return slices.Concat(a.Writes, a.Steps) }

func (a Attempt) String() string {
	if a.Restores != nil {
		return fmt.Sprintf("the restore at %v", a.Stamp)
	} else if a.Deletes {
		return fmt.Sprintf("the deletion at %v", a.Stamp)
	}
	return fmt.Sprintf("%v at %v", a.Task, a.Stamp)
}

// A Job is some tasks. The store keeps the progress of one that is named.
type Job struct {
	Tasks int
	Named bool
	// Troubled says that one of its processes met with a fault, or was added.
	Troubled bool
}

// A Call is one transaction, as its caller saw it. Those of one session were given in the order of their numbers.
type Call struct {
	Task    Task
	Session int // zero for Do
	// Began is the horizon at the call.
	Began hlc.Stamp
	// Answer is FateCommitted, FateFailed, or FateOpen if it was left in doubt. Effects had been called by then.
	Answer  Fate
	Effects int
	// Repeats, if not nil, is a transaction that had been left in doubt. This one reads and writes the key of its request.
	Repeats *Task
}

// A Run is one call of Run or Follow.
type Run struct {
	Job int
	// Began and Ended are the horizon at the call and at its return.
	Began, Ended hlc.Stamp
	// Succeeded: it returned nil. CutShort: its process died, or it was told to stop and said that it was in doubt.
	Succeeded, CutShort bool
}

// A PlainWrite is one write of a kv client.
type PlainWrite struct {
	Access
	Stamp hlc.Stamp
	// Majority is the true time by which a majority had acknowledged it, if one did.
	Majority time.Time
	// Fragile says that it need not reach every replica: it failed, or a disk was lost that may have had it.
	Fragile bool
}

// AllNodes is the Node of a view that was read through a client.
const AllNodes = -1

// A View is a snapshot as it was read.
type View struct {
	What string
	Node int
	// Holds tells which keys the node should have had then. Nil means all.
	Holds func(key string) bool `json:"-"`
	// It has the plain writes up to At, and the tasks up to both.
	At, Horizon hlc.Stamp
	State       State
	// Acknowledged is the latest commit that any process had been told of, if the view was asked to be as late as that.
	Acknowledged hlc.Stamp
}

// A Replay is a stretch of the history as it was read, with the stamps of its commits.
type Replay struct {
	Start, End hlc.Stamp
	Stamps     []hlc.Stamp
}

// A History is all that was seen of one cluster.
type History struct {
	// Deleted has the queue's keys whose deletion was acknowledged, and Crowded the values that crowdedKey must have, if those
	// are known. Queues has, by node, the values of those keys' versions at the end.
	Deleted, Crowded []string
	Queues           []map[string][]string

	Jobs     []Job
	Runs     []Run
	Calls    []Call
	Attempts []Attempt
	Plain    []PlainWrite
	// Paused has each client that was ever paused.
	Paused []Client
	// Exclusive says that locks alone should have kept the tasks apart.
	Exclusive bool
	// Forbidden returns what a state has that a predicate forbids, or nil.
	Forbidden func(State) error `json:"-"`
	Views     []View
	Replays   []Replay
	// These are what views, committed reads and watchers showed.
	Viewed []View
	Reads  []CommittedRead
	Feeds  []Feed
	// Followers has the steps that each follower committed.
	Followers []Following
	// Graph is nil unless there was a live graph.
	Graph *LiveGraph
	// Replicas is what each node holds at the end.
	Replicas []State
	// Done has, for each task of a named job, the attempt that the store says did it.
	Done map[Task]hlc.Stamp
	// Ended is the true time at the end.
	Ended time.Time
	// Holds tells which keys a node should have.
	Holds func(node int, key string) bool `json:"-"`
}

// inOrder returns the attempts with one of the given fates, in stamp order.
func (h *History) inOrder(fates ...Fate) []Attempt {
	attempts := slices.DeleteFunc(slices.Clone(h.Attempts), func(a Attempt) bool { return !slices.Contains(fates, a.Fate) })
	slices.SortFunc(attempts, func(a, b Attempt) int { return a.Stamp.Compare(b.Stamp) })
	return attempts
}

// undoneValues returns the stamp of the undone attempt that first wrote each value.
func (h *History) undoneValues() map[string]hlc.Stamp {
	values := map[string]hlc.Stamp{}
	for _, a := range h.inOrder(FateUndone) {
		for _, w := range a.Writes {
			if w.Value != Absent && a.Restores == nil {
				values[w.Value] = a.Stamp
			}
		}
	}
	return values
}
