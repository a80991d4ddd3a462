package runtime

import (
	"errors"
	"io/fs"
	"iter"
	"os"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/datadir"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A Rollback is the coordinator's record of one rollback.
type Rollback struct {
	ID  uint64 `json:"id"`
	Job string `json:"job,omitempty"`
	// Predicate is the first that was broken, or else the failure that ended an epoch.
	Predicate       string    `json:"predicate"`
	TViolate        hlc.Stamp `json:"t_violate"`
	Strategy        Strategy  `json:"strategy"`
	AffectedClients []int     `json:"affected_clients"`
	// Keys counts the keys that the undone attempts wrote.
	Keys int `json:"keys"`

	Detected   time.Time           `json:"detected"`
	Violations []monitor.Violation `json:"violations,omitempty"`
	Undone     []UndoneAttempt     `json:"undone,omitempty"`

	// These are filled in when the rollback has finished.
	Phases  Phases     `json:"phases"`
	Swaps   []NodeSwap `json:"swaps,omitempty"`
	TraceID string     `json:"trace_id,omitempty"`

	fence *retrolog.Fence // undoes writes that nobody reported
}

// An UndoneAttempt is one attempt that a rollback took back.
type UndoneAttempt struct {
	Stamp  hlc.Stamp `json:"stamp"`
	Client int       `json:"client"`
	Task   int       `json:"task"`
	Keys   []string  `json:"keys,omitempty"`
}

// Phases are the times that a rollback took, as the coordinator saw them. Pause
// and Swap both begin when Decide ends, and Resume follows Pause.
type Phases struct {
	// Detect runs from the first doomed attempt's stamp until the monitor found it.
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

// A NodeSwap is one node's part in a rollback, by its own clock.
type NodeSwap struct {
	Node int `json:"node"`
	// Keys includes those that record a job's progress. It leaves out those that a
	// client had already withdrawn, and those whose writes had not arrived.
	Keys int `json:"keys"`
	// Ingested says that the snapshot entered Pebble as an sstable, not a batch.
	Ingested bool          `json:"ingested"`
	Began    time.Time     `json:"began"`
	Snapshot time.Duration `json:"snapshot_ns"`
	Swap     time.Duration `json:"swap_ns"`
}

// undo returns what the nodes are to do.
func (r *Rollback) undo() (u retrolog.Undo) {
	for _, a := range r.Undone {
		u.Stamps = append(u.Stamps, a.Stamp)
	}
	if r.fence != nil {
		u.Fences = []retrolog.Fence{*r.fence}
	}
	return u
}

// Rollbacks yields the rollbacks within the window, oldest first.
func (c *Cluster) Rollbacks() iter.Seq2[Rollback, error] { return c.coordinator.journal.rollbacks(0) }

// ReadRollbacks is [Cluster.Rollbacks] for the data directory of a stopped
// cluster. It changes nothing there.
func ReadRollbacks(path string) iter.Seq2[Rollback, error] {
	return func(yield func(Rollback, error) bool) {
		dir, err := datadir.OpenReadOnly(path)
		if err != nil {
			yield(Rollback{}, err)
			return
		}
		defer dir.Close()
		if _, err := os.Stat(dir.Journal()); errors.Is(err, fs.ErrNotExist) {
			return // only kv has used it
		}
		j, err := openJournal(dir.Journal(), journalOptions{readOnly: true})
		if err != nil {
			yield(Rollback{}, err)
			return
		}
		defer func() { _ = j.close() }() // nothing was written
		j.rollbacks(0)(yield)
	}
}
