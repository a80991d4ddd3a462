package journal

import (
	"slices"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// Rollback is runtime.Rollback, whose tags name the fields on disk.
type Rollback struct {
	ID              uint64              `json:"id"`
	Job             string              `json:"job,omitempty"`
	Predicate       string              `json:"predicate"`
	TViolate        hlc.Stamp           `json:"t_violate"`
	Strategy        protocol.Strategy   `json:"strategy"`
	AffectedClients []int               `json:"affected_clients"`
	Keys            int                 `json:"keys"`
	Detected        time.Time           `json:"detected"`
	Violations      []monitor.Violation `json:"violations,omitempty"`
	Undone          []UndoneAttempt     `json:"undone,omitempty"`
	Fences          []retrolog.Fence    `json:"-" cbor:"fences,omitempty"`
	Snapshot        string              `json:"snapshot,omitempty"`
	Phases          Phases              `json:"phases"`
	Swaps           []NodeSwap          `json:"swaps,omitempty"`
	TraceID         string              `json:"trace_id,omitempty"`

	Links []trace.Link  `json:"-"` // to the undone attempts that were sampled
	Order wire.Rollback `json:"-"` // what the nodes are to do
}

// abridged returns r with a story that is short enough to store. The order is whole however long.
func (r Rollback) abridged() Rollback {
	const mostTold, mostKeyBytes = 1000, 256 << 10
	r.Violations, r.Undone = r.Violations[:min(len(r.Violations), mostTold)], slices.Clone(r.Undone[:min(len(r.Undone), mostTold)])
	r.Fences = r.Order.Fences
	size := 0
	for i := range r.Undone {
		keys := r.Undone[i].Keys
		if over := slices.IndexFunc(keys, func(key string) bool { size += len(key) + 3; return size > mostKeyBytes }); over >= 0 {
			r.Undone[i].Keys = keys[:over]
		}
	}
	return r
}

// UndoneAttempt is runtime.UndoneAttempt, whose tags name the fields on disk.
type UndoneAttempt struct {
	Stamp    hlc.Stamp `json:"stamp"`
	Client   int       `json:"client"`
	Task     int       `json:"task"`
	TaskName string    `json:"task_name,omitempty"`
	Keys     []string  `json:"keys,omitempty"`
}

// Phases is runtime.Phases, whose tags name the fields on disk.
type Phases struct {
	Detect time.Duration `json:"detect_ns"`
	Decide time.Duration `json:"decide_ns"`
	Pause  time.Duration `json:"pause_ns"`
	Swap   time.Duration `json:"swap_ns"`
	Resume time.Duration `json:"resume_ns"`
}

// NodeSwap is runtime.NodeSwap, whose tags name the fields on disk.
type NodeSwap struct {
	Node     int             `json:"node"`
	Keys     int             `json:"keys"`
	Method   snapshot.Method `json:"method"`
	Began    time.Time       `json:"began"`
	Snapshot time.Duration   `json:"snapshot_ns"`
	Swap     time.Duration   `json:"swap_ns"`
}
