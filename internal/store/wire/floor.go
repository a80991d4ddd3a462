package wire

import (
	"errors"
	"strings"

	"github.com/mulligan-kv/mulligan/hlc"
)

// Tombstones and long vector clocks are kept only to judge writes that arrive late. They can go once no earlier write
// will ever arrive, and the cluster makes sure of that in two steps. Both stamps are in the [Memo].
//
//	seal   No node takes a client's plain write stamped up to here. Each passes on those that it took before.
//	floor  All have done so, and the horizon has passed it. Every replica has had every write stamped up to here.

// MaxDelay is how old a plain write may be on arrival, by its writer's clock. The seal stays at least so far in the past.
const MaxDelay = hlc.DefaultMaxOffset

// ErrTooOld is wrapped by the error for a plain write that is stamped below the seal.
var ErrTooOld = errors.New("the write is stamped more than 10 s ago, so it was held up or its writer's clock is behind")

// A Relay says why a request's final writes come from someone other than their writer.
type Relay uint8

// The relays.
const (
	// Direct writes come from their writer.
	Direct Relay = iota
	// Repaired writes were read from another replica by a client.
	Repaired
	// Offered writes come from another replica. The request's Pass is the one in the reply to its Offer.
	Offered
	// Copied writes are from the node's own copy of its peers' data, and Recovered writes are tasks' writes from its
	// peers' logs. The request's Pass is the one that the node chose for that work.
	Copied
	Recovered
)

// ReclaimedOrigin stands for the writer of a deletion whose tombstone is gone. See Reply.Unseen.
const ReclaimedOrigin hlc.Origin = plainBit

// JobPrefix begins the keys in which named jobs keep their progress. A zero byte ends the key of a job's record.
const JobPrefix = Reserved + "job/"

// Permanent reports whether key is exempt from the seal and keeps its tombstone. Only a job's record is. Its deletion is what
// stops a process that returns from a stall, however long that was.
func Permanent(key string) bool { return IsRecord(key) }

// IsRecord reports whether key is that of a job's record.
func IsRecord(key string) bool {
	return strings.HasPrefix(key, JobPrefix) && strings.IndexByte(key[len(JobPrefix):], 0) == len(key)-len(JobPrefix)-1
}
