package runtime

import (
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
	// Cuts are the latest epochs that were cut short, oldest first.
	Cuts []cut `json:"cuts,omitempty"`
}

// A cut is where an epoch ended, and by which rollback.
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

func (s *state) endEpoch(at cut) {
	const keep = 32
	s.Cuts = append(slices.Clone(s.Cuts[max(0, len(s.Cuts)-keep+1):]), at)
	s.Epoch++
}

func (s *state) cutOf(epoch wire.Epoch) *cut {
	if i := slices.IndexFunc(s.Cuts, func(c cut) bool { return c.Epoch == epoch }); i >= 0 {
		return &s.Cuts[i]
	}
	return nil
}
