// Package pipeline is an engine's side of the protocol: its registration, its undecided attempts and the watermarks.
//
// It promises to report every attempt, with all that the attempt read, before any bound that is above its stamp, and to give
// each attempt exactly one fate. It is a step function: messages, attempts and heartbeats go in, and [Effects] come out.
// The caller guards it with a lock, and sends an attempt's writes before the next heartbeat.
package pipeline

import (
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/transport/stream"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A Write is a request on its way to the replicas. A *quorum.Call is one.
type Write interface {
	Synced() bool
	Unseen(replicas int) (plain []retrolog.Change, complete bool)
}

// An Attempt has been stamped. Its Owner is the caller's business.
type Attempt[T any] struct {
	Owner T
	Stamp hlc.Stamp
	// Reads has the versions whose undoing dooms it, until it is decided.
	Reads []monitor.Read
	// Write carries its writes, and is nil if it has none. They take Size bytes.
	Write Write
	Size  int
	// Conditional says that a replica may yet object to it, for having missed a plain write.
	Conditional bool

	state state
}

type state uint8

const (
	standing  state = iota
	withdrawn       // it read an undone write, so its doom is only a matter of time
	doomed
)

// An EventKind says what has happened.
type EventKind uint8

// Each attempt ends with one of Doomed, Lost, Committed and InDoubt.
const (
	// Withdrawn: the attempt is bound to be doomed, and its writes are to be taken back at once.
	Withdrawn EventKind = iota
	// Objected: a replica has the Plain writes, which the attempt overwrote unseen.
	Objected
	// Doomed: the Notice tells why.
	Doomed
	// Lost: it was undone with its registration, through no fault of its own, by the Notice's rollback.
	Lost
	Committed
	// InDoubt: the registration ended so long ago that nobody knows the attempt's fate.
	InDoubt
	// Noticed: the Notice concerns none of the engine's attempts.
	Noticed
)

// An Event is news for the caller.
type Event[T any] struct {
	Kind    EventKind
	Attempt *Attempt[T]
	Notice  *protocol.Notice
	Plain   []retrolog.Change
}

// Effects are what the steps so far ask for.
type Effects[T any] struct {
	Events []Event[T]
	// Messages go to the coordinator.
	Messages []transport.Message
}

// A Pipeline has the attempts of one registration. A new registration gets a new Pipeline.
type Pipeline[T any] struct {
	welcome *protocol.Welcome
	clock   *hlc.Clock
	marks   protocol.Watermarks
	gone    []retrolog.Fence // as in Notice

	reports  stream.Sender[protocol.AttemptReport]
	findings stream.Sender[protocol.Finding]
	notices  uint64   // counts those received
	beat     uint64   // as in the last Verdict
	bound    hlc.Time // the last one reported

	// open has the attempts that are not yet below the horizon, in stamp order. The first so many of them are decided, and synced.
	open            []*Attempt[T]
	decided, synced int
	// openBytes counts the writes of the open attempts, and unsyncedBytes those that are not on every replica's disk.
	openBytes, unsyncedBytes int
	last                     hlc.Stamp // of the last attempt

	out Effects[T]
}

// New begins a registration. Its stamps follow wall, and are all above input.
func New[T any](w *protocol.Welcome, wall func() time.Time, input hlc.Time) *Pipeline[T] {
	// The clock hears only of times that a node or the coordinator has accepted. If one seems far ahead then this clock is
	// behind, and does best to follow. It is new with each registration, so that an engine whose time once leapt ahead can come back.
	const trusting = 100 * 365 * 24 * time.Hour
	clock := hlc.New(hlc.Config{Source: wall, Floor: max(w.Bound.Time, w.Quiet.Time, input), MaxOffset: trusting})
	return &Pipeline[T]{welcome: w, clock: clock, marks: w.Marks, gone: w.Gone, bound: w.Bound.Time}
}

// Take returns the effects so far, and forgets them.
func (p *Pipeline[T]) Take() Effects[T] {
	out := p.out
	p.out = Effects[T]{}
	return out
}

func (p *Pipeline[T]) tell(e Event[T]) { p.out.Events = append(p.out.Events, e) }

// Welcome returns the message that began the registration.
func (p *Pipeline[T]) Welcome() *protocol.Welcome { return p.welcome }

// Marks returns the watermarks.
func (p *Pipeline[T]) Marks() protocol.Watermarks { return p.marks }

// Notices counts those received.
func (p *Pipeline[T]) Notices() uint64 { return p.notices }

// Open returns the attempts that have yet to leave the pipeline. The caller must not change the slice.
func (p *Pipeline[T]) Open() []*Attempt[T] { return p.open }

// Undecided returns the last of those, whose fate is not known.
func (p *Pipeline[T]) Undecided() []*Attempt[T] { return p.open[p.decided:] }

// Load returns how many attempts are open, and the bytes of their writes. With holdsBack set, it leaves out the attempts that
// only wait for a strategy to let them commit.
func (p *Pipeline[T]) Load(holdsBack bool) (attempts, bytes int) {
	if holdsBack {
		return len(p.open) - min(p.decided, p.synced), p.unsyncedBytes
	}
	return len(p.open), p.openBytes
}

// Unsynced returns the last of the open attempts, whose writes some replica may lack.
func (p *Pipeline[T]) Unsynced() []*Attempt[T] { return p.open[p.synced:] }

// Idle reports whether every replica shows the outcome of the attempts.
func (p *Pipeline[T]) Idle() bool {
	return len(p.open)+len(p.findings.Unacked()) == 0 && !p.marks.Settled.Before(p.last)
}

// Failed reports whether the engine that wrote with this origin has lost its registration, and with it its locks.
func (p *Pipeline[T]) Failed(origin hlc.Origin) bool {
	fenced := func(f retrolog.Fence) bool { return f.First <= origin && origin <= f.Last }
	return wire.EpochOf(origin) < wire.EpochOf(p.welcome.Origin) || slices.ContainsFunc(p.gone, fenced)
}

// Observe makes every later stamp exceed t.
func (p *Pipeline[T]) Observe(t hlc.Time) { _ = p.clock.Observe(t) } // a trusting clock refuses nothing

// Origin returns the origin of one worker's stamps.
func (p *Pipeline[T]) Origin(worker int) hlc.Origin {
	return wire.RegistrationOf(p.welcome.Origin) + hlc.Origin(worker)
}

// Stamp returns a worker's next stamp, which is above every bound reported so far.
func (p *Pipeline[T]) Stamp(worker int) hlc.Stamp {
	return hlc.Stamp{Time: p.clock.Now(), Origin: p.Origin(worker)}
}

// Add takes in an attempt, which must have the latest stamp.
func (p *Pipeline[T]) Add(a *Attempt[T], report protocol.AttemptReport) {
	p.reports.Push(report)
	p.open, p.last = append(p.open, a), a.Stamp
	p.openBytes += a.Size
	p.unsyncedBytes += a.Size
}

// Accuse passes a finding on to the coordinator.
func (p *Pipeline[T]) Accuse(f protocol.Finding) { p.findings.Push(f) }

// Verdict takes in v. It returns false if v is of another registration or follows a lost notice. The rest of v is then void.
func (p *Pipeline[T]) Verdict(v *protocol.Verdict, now time.Time) bool {
	if v.Origin != p.welcome.Origin {
		return false
	}
	p.beat = max(p.beat, v.Beat)
	p.reports.Ack(v.Attempts, now)
	p.findings.Ack(v.Findings, now)
	p.Observe(v.Now)
	notices, whole := v.Notices.News(p.notices)
	if !whole {
		return false
	}
	p.notices += uint64(len(notices))
	var undone []hlc.Stamp
	for i := range notices {
		n := &notices[i]
		if n.Gone != nil {
			p.gone = n.Gone
		}
		if n.Rollback == 0 {
			p.tell(Event[T]{Kind: Noticed, Notice: n})
			continue
		}
		a := p.open[p.find(n.Stamp)] // the horizon waits for a notice, so its attempt is still open
		a.state, undone = doomed, append(undone, a.Stamp)
		p.tell(Event[T]{Kind: Doomed, Attempt: a, Notice: n})
	}
	p.Undone(undone)
	p.advance(v.Marks)
	return true
}

// find returns the place in p.open of the first attempt that is not before stamp.
func (p *Pipeline[T]) find(stamp hlc.Stamp) int {
	i, _ := slices.BinarySearchFunc(p.open, stamp, func(a *Attempt[T], s hlc.Stamp) int { return a.Stamp.Compare(s) })
	return i
}

// Undone withdraws the attempts that read the given undone writes, and those that read theirs. The monitor is bound to doom
// them all. Taking their writes away now keeps others from reading them in the meantime.
func (p *Pipeline[T]) Undone(stamps []hlc.Stamp) {
	if len(stamps) == 0 {
		return
	}
	undone := make(map[hlc.Stamp]bool, len(stamps))
	for _, stamp := range stamps {
		undone[stamp] = true
	}
	for _, a := range p.Undecided() {
		if a.state == standing && slices.ContainsFunc(a.Reads, func(r monitor.Read) bool { return undone[r.Version] }) {
			a.state, undone[a.Stamp] = withdrawn, true
			p.tell(Event[T]{Kind: Withdrawn, Attempt: a})
		}
	}
}

// Published takes in a node's word of the horizon. The coordinator moves the horizon past an attempt only once the engine has
// heard whether it is doomed.
func (p *Pipeline[T]) Published(w *wire.Published) {
	if w.Origin == p.welcome.Origin {
		p.advance(protocol.Watermarks{Decided: w.Horizon, Horizon: w.Horizon})
	}
}

// advance draws the consequences of new watermarks.
func (p *Pipeline[T]) advance(marks protocol.Watermarks) {
	p.marks = p.marks.Max(marks)
	for ; p.decided < len(p.open) && !p.open[p.decided].Stamp.After(p.marks.Decided); p.decided++ {
		p.open[p.decided].Reads = nil
	}
	p.commit(p.marks.Horizon)
}

// commit closes the attempts up to horizon.
func (p *Pipeline[T]) commit(horizon hlc.Stamp) {
	n := 0
	for ; n < len(p.open) && !p.open[n].Stamp.After(horizon); n++ {
		a := p.open[n]
		p.openBytes -= a.Size
		if n >= p.synced {
			p.unsyncedBytes -= a.Size
		}
		if a.state != doomed {
			p.tell(Event[T]{Kind: Committed, Attempt: a})
		}
	}
	clear(p.open[:n])
	p.open, p.decided, p.synced = p.open[n:], max(p.decided-n, 0), max(p.synced-n, 0)
}

// End gives every open attempt its fate, as the registration is over. A nil end leaves them in doubt.
func (p *Pipeline[T]) End(end *protocol.EpochEnd) {
	fate := Event[T]{Kind: InDoubt}
	if end != nil {
		p.commit(end.Horizon)
		fate = Event[T]{Kind: Lost, Notice: &protocol.Notice{Rollback: end.Rollback}}
	}
	for _, a := range p.open {
		if a.state != doomed {
			fate.Attempt = a
			p.tell(fate)
		}
	}
	p.open, p.decided, p.synced = nil, 0, 0
}
