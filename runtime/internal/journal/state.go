package journal

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// State is all that a coordinator needs to carry on after another.
type State struct {
	Epoch   wire.Epoch `json:"epoch"`
	Horizon hlc.Stamp  `json:"horizon"`
	// Busy says that clients are registered, who may have written above the horizon.
	Busy bool `json:"busy"`
	// Rollbacks counts those decided, and Finished those that every node has.
	Rollbacks uint64 `json:"rollbacks"`
	Finished  uint64 `json:"finished"`
	// Founded says that the nodes have started once, so an empty one has lost its disk. Away
	// has those that are absent or catching up.
	Founded bool       `json:"founded"`
	Away    quorum.Set `json:"away"`
	// Intact are those among Away that have dropped nothing: only their logs are in doubt, or the operator has accepted them.
	Intact quorum.Set `json:"intact,omitempty"`
	// Cohosted is as in wire.Memo.
	Cohosted quorum.Set `json:"cohosted,omitempty"`
	// Membership is nil until the nodes first change. Leaving has those that are to be removed.
	Membership *wire.Membership `json:"membership,omitempty"`
	Leaving    quorum.Set       `json:"leaving,omitempty"`
	// Seal and Floor are as in wire.Memo.
	Seal  hlc.Stamp `json:"seal,omitzero"`
	Floor hlc.Stamp `json:"floor,omitzero"`
	// Restores counts the beginnings and the ends of restores.
	Restores uint64 `json:"restores"`
	// Ends are where the latest epochs ended, oldest first.
	Ends []protocol.EpochEnd `json:"cuts,omitempty"`
	// Expelled counts the expulsions, and Expulsions has the latest, oldest first.
	Expelled   uint64      `json:"expelled,omitempty"`
	Expulsions []Expulsion `json:"-"`
}

// Lacking returns the nodes that are known to have missed or lost something.
func (s *State) Lacking() quorum.Set { return s.Away &^ s.Intact }

// MarkLacking adds nodes to those.
func (s *State) MarkLacking(nodes quorum.Set) {
	s.Away |= nodes
	s.Intact &^= nodes
}

// MarkWhole takes nodes out of those that are away.
func (s *State) MarkWhole(nodes quorum.Set) {
	s.Away &^= nodes
	s.Intact &^= nodes
}

// An Expulsion is the end of some clients' registrations, in an epoch that went on.
type Expulsion struct {
	protocol.EpochEnd
	Number  uint64       `json:"number"`
	Origins []hlc.Origin `json:"origins"` // in order
}

// Expel notes where the registrations of some clients ended.
func (s *State) Expel(origins []hlc.Origin, at protocol.EpochEnd) {
	s.Expulsions = append(latest(s.Expulsions), Expulsion{at, s.Expelled, origins})
	s.Expelled++
}

// latest leaves room for one more, and never shares that with ends.
func latest[T any](ends []T) []T { return slices.Clip(ends[max(0, len(ends)-protocol.EndsKept+1):]) }

// ExpulsionOf returns where a client was expelled, or nil. It is false if that may be forgotten, as it
// is not if the client has heard of a later horizon than the forgotten ones had.
func (s *State) ExpulsionOf(origin hlc.Origin, heard hlc.Stamp) (_ *protocol.EpochEnd, sure bool) {
	for _, e := range s.Expulsions {
		if _, found := slices.BinarySearch(e.Origins, origin); found {
			return &e.EpochEnd, true
		}
	}
	return nil, s.Expelled == uint64(len(s.Expulsions)) || heard.After(s.Expulsions[0].Horizon)
}

// Same reports whether the journal need not hear of s, having t.
func (s *State) Same(t State) bool {
	return s.SameOutline(t) && s.Horizon == t.Horizon && s.Busy == t.Busy && s.Rollbacks == t.Rollbacks && s.Finished == t.Finished
}

// SameOutline compares what seldom changes. The ends and the membership do so only with the epoch.
func (s *State) SameOutline(t State) bool {
	return s.Epoch == t.Epoch && s.Expelled == t.Expelled && s.Restores == t.Restores && s.Founded == t.Founded &&
		s.Away == t.Away && s.Intact == t.Intact && s.Cohosted == t.Cohosted && s.Leaving == t.Leaving && s.Seal == t.Seal && s.Floor == t.Floor
}

// An outline is a state as the nodes keep it.
type outline struct {
	State
	Expulsions []Expulsion `json:"expulsions"`
}

// Outline returns s with only its last few ends and expulsions. A client that has been away for more than those when
// the journal is lost is left in doubt.
func (s State) Outline() []byte {
	const kept = 16
	s.Ends, s.Membership = s.Ends[max(0, len(s.Ends)-kept):], nil
	data, _ := json.Marshal(outline{s, s.Expulsions[max(0, len(s.Expulsions)-kept):]}) // its types all have an encoding
	return data
}

// FromOutline reads what Outline wrote.
func FromOutline(data []byte) (State, error) {
	var o outline
	if err := json.Unmarshal(data, &o); err != nil || uint64(len(o.Expulsions)) > o.Expelled || o.Expelled > 0 && len(o.Expulsions) == 0 {
		return State{}, fmt.Errorf("%w: the coordinator's memo on a node", retrolog.ErrCorrupt)
	}
	o.State.Expulsions = o.Expulsions
	return o.State, nil
}

// EndEpoch notes where the epoch ended, and begins the next.
func (s *State) EndEpoch(at protocol.EpochEnd) {
	s.Ends = append(latest(s.Ends), at)
	s.Epoch++
}

// endsFrom returns the ends of epoch and of those after it.
func (s *State) endsFrom(epoch wire.Epoch) []protocol.EpochEnd {
	i, _ := slices.BinarySearchFunc(s.Ends, epoch, func(c protocol.EpochEnd, e wire.Epoch) int { return cmp.Compare(c.Epoch, e) })
	return s.Ends[i:]
}

// EndOf returns where epoch ended, or nil if that is forgotten.
func (s *State) EndOf(epoch wire.Epoch) *protocol.EpochEnd {
	if ends := s.endsFrom(epoch); len(ends) > 0 && ends[0].Epoch == epoch {
		return &ends[0]
	}
	return nil
}
