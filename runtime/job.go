package runtime

import (
	"time"

	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/jobs"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/plan"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A Job is a batch of tasks, numbered from 0, and the function that runs them. Write the function as if the tasks ran
// one at a time, in any order. Only Tasks and Run are required.
type Job struct {
	// Name identifies the job, and must be unique on the cluster. The store records which tasks of a named job have
	// committed, so that the job can be resumed. A job without a name cannot be.
	Name string
	// Input identifies whatever else decides what the tasks do, such as a digest of the input data. The job can be resumed
	// only with the same Input.
	Input string
	// Tasks is the number of tasks.
	Tasks int
	// First, if not nil, lists the tasks to start with. Any other task runs only when [Tx.Schedule] asks for it. If First
	// is nil, every task runs.
	First []int
	// Prefixes lists the key prefixes that the job owns. [Cluster.DeleteJob] deletes the keys under them.
	Prefixes []string
	// TaskName, if not nil, returns a readable name for a task, which rollbacks and histories show in place of its number.
	// A name is cut off at 256 bytes.
	TaskName func(task int) string
	// Run runs one task. It may be called several times for the same task, so it must change nothing except through tx. If
	// it returns an error, panics or calls Goexit, its writes are dropped and the job fails with a [TaskError].
	Run func(tx *Tx, task int) error
	// OnError, if not nil, receives each error that a task returns, and the job goes on instead of failing. The task
	// counts as committed, without its writes. OnError is called at most once for each error, like a function given to
	// [Tx.AfterCommit].
	OnError func(*TaskError)
	// OnRefusal, if not nil, receives an error for each task that would break one of the Predicates, and the job goes on.
	// The task counts as committed, without its writes. OnRefusal is called in the same way as OnError.
	OnRefusal func(*PredicateError)
	// Keys, if not nil, returns the keys that a task is going to use. The runtime then fetches those keys in one request
	// before the task starts, and avoids running conflicting tasks at the same time.
	//
	// In the modes that take locks, these are the keys that the task locks, and a job without Keys has one lock for all
	// its tasks. In Sequential mode, a task may use no other keys.
	Keys func(task int) Keys
	// Place, if not nil, returns the client that is to run a task, from 0 to clients-1. Clients with close numbers are in
	// the same region, and tasks that share keys run fastest in one region. By default each client gets one range of task
	// numbers, adjusted by [Placement.NearReplicas].
	Place func(task, clients int) int
	// Arrange, if not nil, may revise the choices of Place once it is known which region each client is in.
	Arrange func(*Placement)
	// Movable lets the runtime move tasks away from the clients that Place and Arrange chose. A job with neither of those
	// is always movable. The runtime then keeps quick tasks that conflict in one region, and has idle clients take work
	// from busy ones. A task that is scheduled twice may run on two clients at once.
	//
	// Tasks move only in an Optimistic job with Selective rollback and no Repeat.
	Movable bool
	// Repeat, if positive, runs all the tasks over and over for this long. Tasks that have not committed by then are
	// dropped. Such a job keeps no progress.
	Repeat time.Duration
	// Predicates are conditions that the job's tasks must never make true. An attempt that breaks one is rolled back. If
	// the task still breaks it when it runs alone, the job fails with a [PredicateError], unless it has an OnRefusal.
	Predicates []monitor.Predicate

	Options
}

// Keys lists the keys that a task reads and writes. The runtime keeps the slices, so do not change them afterwards.
type Keys struct {
	Reads, Writes []string
}

// Options say how a job is run. The zero value is ready for use. The result is serializable with any options but two:
// the mode [Unchecked], and the strategy [Off].
type Options struct {
	Mode     Mode
	Rollback Strategy
	// CheckpointEvery is the time between the Checkpoint strategy's snapshots. The default
	// is one second.
	CheckpointEvery time.Duration
	// Resume continues the job of this name, if the store has one, and runs only the tasks that have not committed. If
	// other processes are still running the job, this one joins them. They share the remaining tasks, and take over the
	// tasks of any process that dies.
	Resume bool
	// Processes, if more than 1, delays the job's start until this many processes have called Run for it. After that,
	// processes may come and go, as with Resume. A process that resumes a finished job does not wait. The job must have a
	// Name and no Repeat.
	Processes int
	// Clients is the most tasks that this process runs at once. The default is two for each node.
	Clients int
	// R and W are the read and write quorums. The default depends on the mode.
	R, W int
	// NoAdapt stops an Optimistic job from using its Keys to avoid conflicts between regions, which is useful for seeing
	// rollbacks at work. Each task then starts where it was placed. Regions take turns at a key only after tasks have been
	// rolled back on it.
	NoAdapt bool
	// Seed decides the random part of the waits between attempts.
	Seed uint64

	// OnEvent and OnViolation, if not nil, are called for each event and each violation while the job runs. They are
	// called concurrently and hold up the job, so they must be quick. They must not call Goexit.
	OnEvent     func(Event)
	OnViolation func(monitor.Violation)
	// OnWarning, if not nil, is called for each predicate that cannot match what is stored. The cluster's logger gets
	// these warnings too.
	OnWarning func(monitor.Warning)
	// OnWait, if not nil, is told what keeps the job from starting, whenever that changes. That is either the coordinator
	// or some of the job's Processes.
	OnWait func(Wait)
	// OnResume, if not nil, is told how many tasks had committed before the job was resumed. It is called before any task
	// runs, and only if there were some.
	OnResume func(earlier int)
}

// A Wait tells whom a job is waiting for.
type Wait struct {
	// Joined lists the region of each process that has joined. For a process in several regions, the names are joined with
	// a +.
	Joined []string
	// Missing is the number of processes that have yet to join.
	Missing int
	// Vacant lists the regions that have a node but none of the job's processes.
	Vacant []string
	// Coordinator is true if the coordinator does not answer. The other fields are then empty.
	Coordinator bool
}

// MaxClients is the most clients that a job can have.
const MaxClients = protocol.MaxClients // 4,096

// A Mode is a way to run a job. The empty Mode is Optimistic.
type Mode string

// The modes.
const (
	// Optimistic reads one replica and waits for one (R=1/W=1), takes no locks, and rolls back the tasks whose reads were
	// stale.
	Optimistic Mode = "optimistic"
	// Locked is Optimistic with locks. At R=1/W=1 two tasks may get the same lock, and this mode also rolls back when that
	// happens.
	Locked Mode = "locked"
	// Sequential takes locks with overlapping quorums (R+W > N and W > N/2), so the job's tasks never give each other a
	// stale read. A task is rolled back only for a predicate, or because of a write from outside the job.
	Sequential Mode = "sequential"
	// Unchecked runs at R=1/W=1 and checks nothing, so its result may be wrong. It exists to show what checking costs.
	Unchecked Mode = "unchecked"
)

// A Strategy is a way to roll back. The empty Strategy is Selective.
type Strategy string

// The strategies. Global, Checkpoint and Restart take back the uncommitted work of every job on the cluster. If they
// lose so much that the job makes no progress, it switches to Sequential mode.
const (
	// Selective undoes only the attempts to blame and those that depend on them.
	Selective Strategy = "selective"
	// Global pauses every client and takes the whole store back to T_violate.
	Global Strategy = "global"
	// Checkpoint takes the whole store back to the last periodic snapshot. Tasks commit only when the next snapshot is
	// taken.
	Checkpoint Strategy = "checkpoint"
	// Restart takes the whole store back to the job's start. Tasks commit only when the job ends, and the nodes hold all
	// its writes in memory until then.
	Restart Strategy = "restart"
	// Off reports violations and undoes nothing, so the result may be wrong.
	Off Strategy = "off"
)

// lower returns j as the clients take it.
func (j Job) lower() jobs.Job {
	job := jobs.Job{
		Name: j.Name, Input: j.Input, Tasks: j.Tasks, First: j.First, Place: j.Place, Repeat: j.Repeat, Predicates: j.Predicates,
		Prefixes: j.Prefixes, TaskName: j.TaskName, OnWait: lowerWaits(j.OnWait), OnResume: j.OnResume,
		Movable: j.Movable || j.Place == nil && j.Arrange == nil,
		Mode:    engine.Mode(j.Mode), Rollback: protocol.Strategy(j.Rollback), CheckpointEvery: j.CheckpointEvery, Resume: j.Resume, NoAdapt: j.NoAdapt,
		Processes: j.Processes, Clients: j.Clients, R: j.R, W: j.W, Seed: j.Seed, OnEvent: lowerEvents(j.OnEvent), OnViolation: j.OnViolation, OnWarning: j.OnWarning,
	}
	if j.Run != nil {
		job.Run = func(tx *txn.Tx, task int) error { return j.Run(&Tx{tx}, task) }
	}
	if j.OnError != nil {
		job.OnError = func(e *txn.TaskError) { j.OnError((*TaskError)(e)) }
	}
	if j.OnRefusal != nil {
		job.OnRefusal = func(e *txn.PredicateError) { j.OnRefusal((*PredicateError)(e)) }
	}
	if j.Keys != nil {
		job.Keys = func(task int) jobs.Keys { return jobs.Keys(j.Keys(task)) }
	}
	if j.Arrange != nil {
		job.Arrange = func(p *jobs.Placement) {
			placed := &Placement{p.Owners, p.Regions, p.NearReplicas}
			j.Arrange(placed)
			p.Owners = placed.Owners
		}
	}
	return job
}

func lowerWaits(hear func(Wait)) func(plan.Wait) {
	if hear == nil {
		return nil
	}
	return func(w plan.Wait) { hear(Wait(w)) }
}

// A Placement says which client runs each of a job's tasks. You need it only to write a [Job.Arrange]. Every process of
// a job computes its own Placement, and gets [ErrOtherJob] if that differs from the first process's.
type Placement struct {
	// Owners has each task's client.
	Owners []int
	// Regions has each client's region, as an index into [kv.Cluster.Regions]. It never decreases.
	Regions []int

	nearReplicas func(owners []int)
}

// NearReplicas moves tasks to where their data is. If a task's region lacks a replica of one of its keys, the task
// moves to a client in a region that has them all, if there is one. NearReplicas needs [Job.Keys], and does nothing if
// every region has every key.
func (p *Placement) NearReplicas() {
	if p.nearReplicas != nil {
		p.nearReplicas(p.Owners)
	}
}

// MutualExclusion is the name of the predicate that [Locked] mode adds: no lock has two
// holders at once, unless both only read.
const MutualExclusion = engine.MutualExclusion
