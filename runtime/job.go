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

// A Job is a program: Tasks tasks, numbered from 0, that may run in any order.
type Job struct {
	// Name identifies the job in the store, which keeps its progress. No two jobs
	// on a cluster have the same name. Without one, no progress is kept.
	Name string
	// Input, such as a digest, stands for whatever else decides what the tasks do. A job is
	// resumed only with the same.
	Input string
	Tasks int
	// First, if not nil, has the only tasks that run without being scheduled by another.
	First []int
	// Prefixes has those of the keys that are the job's own, which [Cluster.DeleteJob] deletes with it.
	Prefixes []string
	// TaskName, if not nil, gives each task a name for people, in rollbacks and histories. It is cut short at 256 bytes.
	TaskName func(task int) string
	// Run is the body of every task. If it returns an error, panics or calls Goexit, all that the task did
	// is dropped and the job fails with a [TaskError].
	Run func(tx *Tx, task int) error
	// OnError, if not nil, gets each task's error instead, and the job goes on. The task
	// counts as committed. It is called as a function given to [Tx.AfterCommit] is.
	OnError func(*TaskError)
	// OnRefusal, if not nil, has a task that would break one of the Predicates refused, and the job
	// go on. The task then counts as committed, without its writes. It is called as OnError is.
	OnRefusal func(*PredicateError)
	// Keys, if not nil, tells which keys a task is going to use. Its reads are then
	// fetched in one request before it starts, it does not overlap with a task that conflicts, and they are what it locks. In
	// Sequential mode it may use no others. Without Keys, the job has one lock.
	Keys func(task int) Keys
	// Place, if not nil, gives each task a client from 0 to clients-1. Tasks that
	// share keys are best in one region, as clients with close numbers
	// are. By default each client has one range of tasks, but
	// see [Placement.NearReplicas].
	Place func(task, clients int) int
	// Arrange, if not nil, may improve on that once it is known where the clients are.
	Arrange func(*Placement)
	// Movable lets tasks leave the clients that Place and Arrange gave them, as they always may without those. A process's clients
	// in one region then share their tasks, quick tasks whose Keys conflict stay in one region, and an idle region takes work from a
	// busy one. A task that is scheduled twice may so run on two clients at once. Only an Optimistic job moves its
	// tasks, with Selective rollback and no Repeat.
	Movable bool
	// Repeat, if positive, runs the tasks round after round for this long. Tasks that
	// have not got through by then are dropped, and no progress is kept.
	Repeat time.Duration
	// Predicates state what the job's tasks may never make true. An attempt that does
	// is rolled back. If it does so even when it runs alone, the job fails with a
	// [PredicateError]. See also OnRefusal.
	Predicates []monitor.Predicate

	Options
}

// Keys are the keys that a task uses. The runtime keeps the slices.
type Keys struct {
	Reads, Writes []string
}

// Options say how a job is run. They never change what its code means.
type Options struct {
	Mode     Mode
	Rollback Strategy
	// CheckpointEvery is the time between the Checkpoint strategy's snapshots. The default
	// is one second.
	CheckpointEvery time.Duration
	// Resume carries on with the job of this name, if the store has one, and runs only the
	// tasks that it has not committed. If the job is still running elsewhere, the processes
	// share those tasks, and take over from any of them that dies.
	Resume bool
	// Processes, if more than 1, has the job wait until so many processes have called Run for it. They may then
	// come and go, as with Resume. One that resumes a finished job waits for nobody. It needs a job that keeps its progress.
	Processes int
	// Clients is the most tasks that this process runs at once. The default is two for each node.
	Clients int
	// R and W are the read and write quorums. The default depends on the mode.
	R, W int
	// NoAdapt keeps an Optimistic job from using its Keys to avoid conflicts between regions. Each task then starts where it
	// was placed, and regions take turns only at the keys on which tasks have been rolled back.
	NoAdapt bool
	// Seed decides the random part of the waits between attempts.
	Seed uint64

	// OnEvent and OnViolation, if not nil, follow the job as it runs. Clients call
	// them concurrently and wait for them, so they must be quick, and must not call Goexit.
	OnEvent     func(Event)
	OnViolation func(monitor.Violation)
	// OnWarning, if not nil, hears of each predicate that cannot match what is stored, as the
	// cluster's logger does.
	OnWarning func(monitor.Warning)
	// OnWait, if not nil, hears what keeps the job from starting, whenever that changes: the coordinator, or its Processes.
	OnWait func(Wait)
	// OnResume, if not nil, hears [Summary.Earlier] before any task runs, unless that is zero.
	OnResume func(earlier int)
}

// A Wait tells whom a job is waiting for.
type Wait struct {
	// Joined has the region of each process that is here, or its regions with a + between them.
	Joined []string
	// Missing counts the processes yet to come, and Vacant has the regions with a node that none is in.
	Missing int
	Vacant  []string
	// Coordinator says that it does not answer. The rest is then empty.
	Coordinator bool
}

// MaxClients is the most clients that a job can have.
const MaxClients = protocol.MaxClients // 4,096

// A Mode is a way to run a job. The empty Mode is Optimistic.
type Mode string

// The modes.
const (
	// Optimistic runs at R=1/W=1, and rolls back what went wrong.
	Optimistic Mode = "optimistic"
	// Locked is Optimistic with locks, which at R=1/W=1 do not always exclude. It also
	// rolls back where they did not.
	Locked Mode = "locked"
	// Sequential takes locks at R+W > N and W > N/2, so its tasks never mislead each other.
	// One is rolled back only for a predicate, or for another job's or a kv client's write.
	Sequential Mode = "sequential"
	// Unchecked runs at R=1/W=1 with no monitor. It shows the speed limit, and
	// gives wrong results.
	Unchecked Mode = "unchecked"
)

// A Strategy is a way to roll back. The empty Strategy is Selective.
type Strategy string

// The strategies. Those that take back the whole store do so for every job on it, and fall
// back on Sequential mode if the job gets nowhere.
const (
	// Selective undoes only the attempts to blame and those that depend on them.
	Selective Strategy = "selective"
	// Global pauses every client and takes the whole store back to T_violate.
	Global Strategy = "global"
	// Checkpoint takes it back to the last periodic snapshot. Tasks commit only with the next.
	Checkpoint Strategy = "checkpoint"
	// Restart takes it back to the job's start. Tasks commit only at the job's end, and the
	// nodes hold all its writes in memory until then.
	Restart Strategy = "restart"
	// Off reports violations and undoes nothing.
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

// A Placement shares a job's tasks among the clients that it has, wherever those turn out to be. Every process of
// the job makes its own, and one whose result differs from the first's gets [ErrOtherJob].
type Placement struct {
	// Owners has each task's client.
	Owners []int
	// Regions has each client's region, as an index into [kv.Cluster.Regions]. It never decreases.
	Regions []int

	nearReplicas func(owners []int)
}

// NearReplicas moves each task whose client's region lacks a replica of one of its keys to a region that has them all,
// if the job has a client there. It needs [Job.Keys], and does nothing where every region has every key.
func (p *Placement) NearReplicas() {
	if p.nearReplicas != nil {
		p.nearReplicas(p.Owners)
	}
}

// MutualExclusion is the name of the predicate that [Locked] mode adds: no lock has two
// holders at once, unless both only read.
const MutualExclusion = engine.MutualExclusion
