package runtime

import (
	"iter"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/journal"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// A Rollback is the coordinator's record of one rollback. It is for diagnosis, and your code need not act on it.
type Rollback struct {
	ID  uint64 `json:"id"`
	Job string `json:"job,omitempty"`
	// Predicate names the first predicate that was broken. If the rollback was due to a failure, it names that failure.
	Predicate       string    `json:"predicate"`
	TViolate        hlc.Stamp `json:"t_violate"`
	Strategy        Strategy  `json:"strategy"`
	AffectedClients []int     `json:"affected_clients"`
	// Keys counts the keys that the undone attempts wrote.
	Keys int `json:"keys"`

	Detected   time.Time           `json:"detected"`
	Violations []monitor.Violation `json:"violations,omitempty"`
	// Undone lists the attempts that a selective rollback undid. For the other kinds of rollback, it lists only the
	// attempts that followed the violation. Undone and Violations are each cut off at 1,000 entries, and the attempts'
	// keys at 256 KiB.
	Undone []UndoneAttempt `json:"undone,omitempty"`
	// Fences are for the runtime's own tools. They describe the other writes that were undone when an epoch ended or a
	// process was expelled, and may also cover writes that had been undone before.
	Fences []retrolog.Fence `json:"-" cbor:"fences,omitempty"`

	// Snapshot names the periodic snapshot that the store went back to, if it did.
	Snapshot string `json:"snapshot,omitempty"`

	// These are filled in when the rollback has finished.
	Phases  Phases     `json:"phases"`
	Swaps   []NodeSwap `json:"swaps,omitempty"`
	TraceID string     `json:"trace_id,omitempty"`
}

// An UndoneAttempt is one attempt that a rollback took back.
type UndoneAttempt struct {
	Stamp    hlc.Stamp `json:"stamp"`
	Client   int       `json:"client"`
	Task     int       `json:"task"`
	TaskName string    `json:"task_name,omitempty"`
	Keys     []string  `json:"keys,omitempty"`
}

// Phases are the times that a rollback took, as the coordinator saw them. Pause
// and Swap both begin when Decide ends, and Resume follows Pause.
type Phases struct {
	// Detect lasts from the stamp of the first undone attempt until the monitor found the violation.
	Detect time.Duration `json:"detect_ns"`
	// Decide lasts until the decision was in the journal.
	Decide time.Duration `json:"decide_ns"`
	// Pause lasts until every affected client had answered.
	Pause time.Duration `json:"pause_ns"`
	// Swap lasts until every node had answered that its snapshot was on disk.
	Swap time.Duration `json:"swap_ns"`
	// Resume lasts until every affected client had said that it was at work again.
	Resume time.Duration `json:"resume_ns"`
}

// A NodeSwap describes what one node did in a rollback. Its times are by that node's clock.
type NodeSwap struct {
	Node int `json:"node"`
	// Keys leaves out those that a client had already withdrawn, and those whose writes
	// had not arrived.
	Keys     int             `json:"keys"`
	Method   snapshot.Method `json:"method"`
	Began    time.Time       `json:"began"`
	Snapshot time.Duration   `json:"snapshot_ns"`
	Swap     time.Duration   `json:"swap_ns"`
}

// Rollbacks yields the rollbacks within the window, oldest first.
func (c *Cluster) Rollbacks() iter.Seq2[Rollback, error] {
	return func(yield func(Rollback, error) bool) {
		err := c.inner.Rollbacks(func(record []byte) bool {
			var r Rollback
			err := journal.Decode(record, &r)
			return yield(r, err) && err == nil
		})
		if err != nil {
			yield(Rollback{}, err)
		}
	}
}
