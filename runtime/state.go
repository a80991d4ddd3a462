package runtime

import (
	"cmp"
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/quorum"
	"github.com/mulligan-kv/mulligan/internal/wire"
)

// state is all that a coordinator needs to carry on after another.
type state struct {
	Epoch   wire.Epoch `json:"epoch"`
	Horizon hlc.Stamp  `json:"horizon"`
	// Busy says that clients are seated, who may have written above the horizon.
	Busy bool `json:"busy"`
	// Rollbacks counts those decided, and Finished those that every node has.
	Rollbacks uint64 `json:"rollbacks"`
	Finished  uint64 `json:"finished"`
	// Founded says that the nodes have started once, so an empty one has lost its disk. Away
	// has those that are absent or catching up.
	Founded bool       `json:"founded"`
	Away    quorum.Set `json:"away"`
	// Restores counts the beginnings and the ends of restores.
	Restores uint64 `json:"restores"`
	// Cuts are where the latest epochs ended, oldest first.
	Cuts []cut `json:"cuts,omitempty"`
}

// A cut is where an epoch ended, and by which rollback if it needed one.
type cut struct {
	Epoch    wire.Epoch `json:"epoch"`
	Horizon  hlc.Stamp  `json:"horizon"`
	Rollback uint64     `json:"rollback"`
}

// same need not compare the cuts, which change only with the epoch.
func (s *state) same(t state) bool {
	return s.Epoch == t.Epoch && s.Horizon == t.Horizon && s.Busy == t.Busy && s.Rollbacks == t.Rollbacks && s.Finished == t.Finished && s.Restores == t.Restores &&
		s.Founded == t.Founded && s.Away == t.Away
}

// cutsKept is how many epochs may end while a client is away, and it still learn the fate of its attempts.
const cutsKept = 4096

func (s *state) endEpoch(at cut) {
	s.Cuts = append(slices.Clip(s.Cuts[max(0, len(s.Cuts)-cutsKept+1):]), at)
	s.Epoch++
}

// cutsFrom returns the cuts of epoch and of those after it.
func (s *state) cutsFrom(epoch wire.Epoch) []cut {
	i, _ := slices.BinarySearchFunc(s.Cuts, epoch, func(c cut, e wire.Epoch) int { return cmp.Compare(c.Epoch, e) })
	return s.Cuts[i:]
}

func (s *state) cutOf(epoch wire.Epoch) *cut {
	if cuts := s.cutsFrom(epoch); len(cuts) > 0 && cuts[0].Epoch == epoch {
		return &cuts[0]
	}
	return nil
}
