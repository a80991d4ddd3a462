package wire

import (
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// Health is what an operator should know of a cluster, in the coordinator's view.
type Health struct {
	// Holdups is empty unless commits have stalled.
	Holdups []Holdup
	// Warnings tell of trouble that is being worked around, or that was lately dealt with.
	Warnings []string
}

// A Holdup is someone that commits are waiting for.
type Holdup struct {
	// Who and Why make a sentence: "node 2" "is silent".
	Who, Why string
	For      time.Duration
}

// A Recover asks the coordinator for its Loss. With Force, the cluster also carries on with what is left.
type Recover struct {
	ID    uint64
	Force bool
}

// A Loss tells what may be gone from a cluster in which some keys have no whole replica left.
type Loss struct {
	// Whole has, for each node that lacks something, the last horizon at which it had every commit.
	Whole map[int]hlc.Stamp
	// The commits after After and up to Through may be lost.
	After, Through hlc.Stamp
}

func (*Recover) Kind() transport.Kind { return KindRecover }
