package contention

import (
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/distance"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A task that keeps losing asks for more with each of these counts of losses. So every task gets through in the end.
const (
	// KeyAfter: the key that it lost on becomes contested.
	KeyAfter = 2
	// AloneAfter: so does every key that it used, and in its turn it first waits for the other engines' writes to arrive.
	AloneAfter = 4
	// EverythingAfter: all keys become contested, since it may use other keys each time.
	EverythingAfter = 8
)

// Memory returns how long a conflict is remembered. That must outlast a round of turns, in which a contested key shows
// whether other engines still want it.
func Memory(t distance.Timing) time.Duration { return 4 * t.RetryTimeout() }

// Recent returns the age up to which another engine's write would have been a conflict, had there been no turns.
func Recent(t distance.Timing) time.Duration { return 2 * t.RetryTimeout() }

// QuietTime returns how long an engine must have had the turn before it starts a task with so many losses.
func QuietTime(losses int, t distance.Timing) time.Duration {
	return min(t.RetryTimeout()/4*time.Duration(max(0, losses-AloneAfter+1)), t.Lease())
}

// LongestTurn returns for how long an engine starts contested tasks while another engine waits. Passing the turn takes about half a
// round trip, so at most a fifth of the time is lost to that.
func LongestTurn(t distance.Timing) time.Duration { return 2*t.Farthest + 20*time.Millisecond }

// linger returns how long a turn is kept unused. A session's next transaction needs a read to find that it is contested too.
func linger(t distance.Timing) time.Duration { return 2*t.Nearest + time.Millisecond }

// A Turn is one engine's view of the turn. The zero value does not hold it.
type Turn struct {
	number, finished uint64 // it holds the turn while number is above finished
	awaited          bool   // by another engine
	began, used      time.Time
	extra            time.Duration // added to this turn for a task's QuietTime, or for reading ahead
}

// Hear takes in the coordinator's word, and reports whether a turn has just begun.
func (t *Turn) Hear(news protocol.Turn, now time.Time) (began bool) {
	if news.Number > t.number {
		*t = Turn{number: news.Number, finished: t.finished, began: now, used: now}
		began = true
	}
	if news.Number == t.number {
		t.awaited = news.Awaited
	}
	return began
}

// Number returns that of the turn which the engine holds, or zero.
func (t *Turn) Number() uint64 {
	if t.number > t.finished {
		return t.number
	}
	return 0
}

// Finished is as in protocol.Bid.
func (t *Turn) Finished() uint64 { return t.finished }

// Open reports whether contested tasks may start.
func (t *Turn) Open(now time.Time, timing distance.Timing) bool {
	spent := t.awaited && now.Sub(t.began) > LongestTurn(timing)+t.extra
	return t.Number() != 0 && !spent
}

// AllowForFetch lengthens the turn of an engine that takes so long to read ahead. The rows last only as long as the turn, so a
// turn that ended soon after they had arrived would do little but fetch.
func (t *Turn) AllowForFetch(took time.Duration, timing distance.Timing) {
	t.extra = max(t.extra, min(4*took, timing.RetryTimeout()))
}

// Await returns when a task with this QuietTime may start in the open turn, and keeps the turn until then.
func (t *Turn) Await(quiet time.Duration) time.Time {
	at := t.began.Add(quiet)
	t.extra = max(t.extra, quiet)
	if at.After(t.used) {
		t.used = at
	}
	return at
}

// Use notes that a contested attempt has started or ended, or is about to start.
func (t *Turn) Use(now time.Time) {
	if now.After(t.used) {
		t.used = now
	}
}

// Review gives the turn back if it is spent or has gone unused. The caller has no contested attempt running.
func (t *Turn) Review(now time.Time, timing distance.Timing) {
	if !t.Open(now, timing) || now.Sub(t.used) > linger(timing) {
		t.finished = t.number
	}
}
