// Package engine runs the tasks of one job, or the transactions, of one process in one region.
//
// An engine has one registration, one heartbeat and one pipeline of undecided attempts, which its workers share. It does not wait
// to hear how an attempt fared before it starts the next. It promises to run again whatever is undone, and to tell each
// task's [Work] of its commit once. This package is the shell: it owns the goroutines, the timers, the lock and the connection.
// The decisions are in packages pipeline, overlay, scheduler and contention.
package engine

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/distance"
	"github.com/mulligan-kv/mulligan/internal/store/local"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/contention"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/overlay"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/pipeline"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/scheduler"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/tally"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A Host is a process that runs engines.
type Host struct {
	Store   *kv.Cluster
	Fabric  *quorum.Fabric
	Tracer  trace.Tracer // nil if attempts are not traced
	Metrics *tally.Metrics
	Log     *slog.Logger
	// Sites hear of commits: a service's in its own region, and any other at Home.
	Sites *local.Sites
	Home  int
	// RepeatFirstAttempts is as in runtime.Config.
	RepeatFirstAttempts bool
}

// Warner returns a function that logs a job's warnings, and passes them to hear if that is not nil.
func (h *Host) Warner(job string, hear func(monitor.Warning)) func(monitor.Warning) {
	return func(w monitor.Warning) {
		attrs := []any{"job", job, "predicate", w.Predicate}
		if w.Literal.Key != "" {
			attrs = append(attrs, "literal", w.Literal.String())
		}
		h.Log.Warn("predicate cannot match what is stored", append(attrs, "cause", w.Cause)...)
		if hear != nil {
			hear(w)
		}
	}
}

// A Mode is a runtime.Mode.
type Mode string

// The modes.
const (
	Optimistic Mode = "optimistic"
	Locked     Mode = "locked"
	Sequential Mode = "sequential"
	Unchecked  Mode = "unchecked"
)

// Config describes an engine.
type Config struct {
	// Join is how it registers. The engine fills in the times.
	Join   protocol.Join
	Region int
	Mode   Mode
	R, W   int
	Seed   uint64
	// Input is the time of the newest write that the store held at the start. Every stamp is above it, or a task's write could
	// lose to the value that it replaces.
	Input hlc.Time
	// Tasks and MarkBytes are as in txn.Config. Clients counts the workers of the whole job.
	Tasks, MarkBytes, Clients int
	// Pinned says that each task belongs to one worker. Declared says that tasks tell their keys beforehand.
	Pinned, Declared bool
	// Planned says that the job's other engines write this one's keys only in their turns.
	Planned bool
	// Unbuffered has each read and write go to the store by itself, for monitors of cuts and for jobs that time the store.
	// Monitored says that the job has such monitors.
	Unbuffered, Monitored bool

	// Locks returns the locks that a worker needs for a task. HeldPrefix begins the keys that show them to the monitors.
	Locks      func(worker int, keys scheduler.Keys) []Lock
	HeldPrefix string
	// CheckRecord, if not nil, is shown the key Record before the first attempt of each registration. Its error stops the job.
	Record      string
	CheckRecord func(retrolog.Version) error
	// LimitBound, if not nil, is as pipeline.Beat's Limit.
	LimitBound func(hlc.Time) hlc.Time

	Tally *tally.Tally
	// Caller ends when whoever started the work will wait no longer to hear its fate.
	Caller context.Context
	// Fail must end the engine's context. Finish, if not nil, is called when the job is done.
	Fail   func(error)
	Finish func()
	// Tolerate, if not nil, hears that the engine's clock is refused, and reports whether to keep asking.
	Tolerate func(error) bool
}

// Checked reports whether the reads go to a monitor. Locks do not spare them that: they keep out neither other jobs nor undos.
func (c *Config) Checked() bool { return c.Mode != Unchecked }

// Undoable reports whether attempts can be doomed.
func (c *Config) Undoable() bool { return c.Checked() && c.Join.Strategy != protocol.Off }

// A phase is how far an engine has come towards its end.
type phase uint8

const (
	working  phase = iota
	stopping       // it starts nothing, and sees its attempts through
	leaving        // it gives up its registration, and asks for no other
)

// An Engine is guarded by one lock. Its methods need it, unless they say otherwise. The lock is held in [Engine.Update], and
// whenever the engine calls its Source or a Work, except where those say otherwise.
type Engine struct {
	cfg     Config
	host    *Host
	source  Source
	ctx     context.Context // ends when the engine is to stop
	session *quorum.Session
	site    *local.Site    // hears of its commits
	stirred chan struct{}  // the heartbeat is to come early
	working sync.WaitGroup // the goroutines that call users' functions
	sending sync.WaitGroup // those that wait for nodes

	mu      sync.Mutex
	changed *sync.Cond // broadcast after each heartbeat and message
	phase   phase
	reg     *registration // nil while the engine is not registered
	link    link
	rand    *rand.Rand

	crew      crew
	running   []*Attempt // in the order that they began
	scheduler *scheduler.Scheduler[*Task]
	contested contention.Keys
	cost      cost
	reads     reads
	// cautious says that an attempt has overwritten a plain write unseen. Until then, attempts are decided on the nearest
	// replica's word alone, which halves the time of a decision, and an objection that comes too late ends the epoch.
	cautious bool
	// fellBack says that the job has fallen back on majorities and locks.
	fellBack bool
}

// A registration is the engine's standing with the coordinator. It lasts until the engine leaves or is expelled, or the epoch ends.
type registration struct {
	*pipeline.Pipeline[*Attempt]
	overlay *overlay.Overlay
	turn    contention.Turn
	// No contested task starts before quietUntil, nor on the scopes that other engines have held.
	quietUntil time.Time
	held       []protocol.Scope
	outbox     outbox
	hold       bool // as in the last Verdict
	taker      int  // likewise
	// resting: it leaves until it has work again. untidy: it has writes that it cannot see through.
	resting, untidy bool
	frozen          bool // it reports no later bound; see Freeze
	confirmed       bool // Config.CheckRecord has passed
}

// New returns an engine that works until ctx ends. A nil source has no tasks. The caller must call Run or Discard.
func (h *Host) New(ctx context.Context, cfg Config, source Source) *Engine {
	if source == nil {
		source = NoTasks{}
	}
	e := &Engine{cfg: cfg, host: h, source: source, ctx: ctx, stirred: make(chan struct{}, 1), scheduler: scheduler.New[*Task]()}
	e.site = h.Sites.In(h.Home)
	if cfg.Join.Service {
		e.site = h.Sites.In(cfg.Region)
	}
	e.changed = sync.NewCond(&e.mu)
	e.rand = rand.New(rand.NewPCG(cfg.Seed, uint64(cfg.Join.Client)))
	e.crew = newCrew(&e.cfg)
	e.link.moved = time.Now()
	e.mu.Lock() // the handler may run before Connect has returned
	defer e.mu.Unlock()
	e.session = h.Fabric.Connect(quorum.Config{Region: cfg.Region, Persistent: true, Detours: true}, e.handle)
	return e
}

// Timing returns how far the servers are. It needs no lock.
func (e *Engine) Timing() distance.Timing { return e.session.Timing() }

// Newest returns a stamp at or after that of every write that all its replicas have. It needs no lock.
func (e *Engine) Newest(ctx context.Context) (hlc.Stamp, error) { return e.session.Newest(ctx) }

// Update takes the lock, calls change, and then starts whatever can start.
func (e *Engine) Update(change func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	change()
	e.dispatch(time.Now())
}

// Run keeps the engine registered while it calls do, and then leaves for good. It must be called without the lock.
func (e *Engine) Run(do func()) {
	alive, stop := context.WithCancel(context.Background())
	var beating sync.WaitGroup
	beating.Go(func() { e.heartbeat(alive) })
	if e.cfg.Undoable() {
		beating.Go(func() { e.watchdog(alive) })
	}
	do()
	e.leave()
	stop()
	beating.Wait()
	e.session.Close()
	e.sending.Wait()

	var effects []func()
	e.Update(func() {
		if e.reg != nil {
			e.reg.End(nil)
			e.apply(time.Now())
		}
		e.reg, effects = nil, e.crew.takeEffects()
	})
	CallEffects(effects)
}

// Discard closes an engine that has not run. It needs no lock.
func (e *Engine) Discard() { e.session.Close() }

// leave gives what has been sent a while to end as it would have. Failing that, the coordinator expels the engine: on hearing
// that it leaves, or when its lease runs out.
func (e *Engine) leave() {
	briefly := func(condition func() bool) {
		ctx, cancel := context.WithTimeout(context.Background(), 4*e.Timing().RetryTimeout())
		defer cancel()
		e.await(ctx, condition)
	}
	e.Update(func() { e.phase = max(e.phase, stopping) })
	e.working.Wait()
	e.Update(e.flush)
	briefly(func() bool {
		neverAsked := e.cfg.Join.Service && e.reg == nil && e.link.asked.IsZero()
		return e.reg != nil && e.reg.Idle() || e.phase == leaving || neverAsked
	})
	untidy := true
	for tries := 4; untidy && tries > 0; tries-- {
		untidy = e.session.Drain(context.Background()) != nil
	}
	e.Update(func() {
		e.phase = leaving
		if e.reg != nil {
			e.reg.untidy = e.reg.untidy || e.reg.frozen || untidy
		}
	})
	// Only the dismissal tells which of the open attempts committed, and their effects are owed.
	e.await(e.cfg.Caller, func() bool { return e.reg == nil || len(e.reg.Open()) == 0 || e.host.Fabric.Banned() != nil })
	briefly(func() bool { return e.reg == nil })
}

// await takes the lock, and waits until condition holds or ctx ends.
func (e *Engine) await(ctx context.Context, condition func() bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.wait(ctx, condition)
}

// wait is await for a caller that has the lock, and returns false if ctx ends first. The heartbeat wakes it to look at ctx.
func (e *Engine) wait(ctx context.Context, condition func() bool) bool {
	for ctx.Err() == nil {
		if condition() {
			return true
		}
		e.changed.Wait()
	}
	return false
}
