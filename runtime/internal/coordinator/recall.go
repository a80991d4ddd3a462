package coordinator

import (
	"cmp"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/journal"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A recall is what a coordinator begins with. If its journal is empty, it finds out whether the cluster is new, and if not rebuilds
// the journal. It goes back to the furthest mark that any node has, which is as far as any client was told. It asks up to three times:
//
//  1. What do you have?
//  2. The same, and stop obeying the old coordinator, whose messages may still be on their way.
//  3. Of the furthest node: what was undone since the mark of the hindmost?
//
// Any other journal needs only the first answers, to show that it is no old copy.
type recall struct {
	founding *quorum.Ring
	replicas int
	loaded   recovery
	began    time.Time

	asked           time.Time  // when the shell last sent the question
	awaited, logged quorum.Set // the nodes that it waits for, and those that it last logged

	question wire.Recall
	answers  [quorum.MaxNodes]*wire.Recollection
}

const (
	// epochsUnheard is more than the old coordinator can have ended without any node's hearing of it.
	epochsUnheard = 1024
	// causeUnrecorded stands for a rollback that some node has yet to carry out, and whose record is lost.
	causeUnrecorded = "journal-lost"
)

func (r *recall) hear(node int, answer *wire.Recollection) {
	if answer.Epoch == r.question.Epoch && (answer.Lagging != nil) == (r.question.Lagging != nil) {
		r.answers[node] = answer
	}
}

func compareMarks(a, b retrolog.Mark) int {
	return cmp.Or(cmp.Compare(a.Rollback, b.Rollback), a.Horizon.Compare(b.Horizon))
}

// passed reports whether mark has a rollback or a commit that other lacks.
func passed(mark, other retrolog.Mark) bool {
	return mark.Rollback > other.Rollback || mark.Horizon.After(other.Horizon)
}

// survey returns those that have answered, the latest memo among them, and the answer with the furthest mark.
func (r *recall) survey() (answered quorum.Set, memo *wire.Memo, furthest *wire.Recollection) {
	for node, a := range r.answers {
		if a == nil {
			continue
		}
		if answered |= quorum.Only(node); a.Memo != nil && (memo == nil || a.Memo.Serial > memo.Serial) {
			memo = a.Memo
		}
		if furthest == nil || compareMarks(a.Mark, furthest.Mark) > 0 {
			furthest = a
		}
	}
	return answered, memo, furthest
}

// used reports whether a shows any trace of an earlier coordinator. Data from before there were memos may have only a task's write.
func used(a *wire.Recollection) bool {
	return a != nil && (a.Memo != nil || a.Mark != retrolog.Mark{} || !a.Tentative.IsZero())
}

// A recovery is what a journal holds, or would have.
type recovery struct {
	state      journal.State
	unfinished []journal.Rollback
}

// holdups tells an operator which nodes the recall is waiting for.
func (r *recall) holdups(now time.Time) (all []wire.Holdup) {
	for node := range r.awaited.All() {
		all = append(all, wire.Holdup{Who: transport.Node(node).String(), Why: "has not told the starting coordinator what it has", For: now.Sub(r.began)})
	}
	return all
}

// rebuilds reports whether the journal is empty.
func (r *recall) rebuilds() bool { return r.loaded.state.Epoch == 0 }

// confirm waits until it has heard a node that would know of a later journal. One that was absent would not, nor would an empty one.
func (r *recall) confirm() (awaited quorum.Set, _ error) {
	state := &r.loaded.state
	members := cmp.Or(state.Membership, r.founding.Membership)
	mark := retrolog.Mark{Rollback: state.Rollbacks, Horizon: state.Horizon}
	answered, _, _ := r.survey()
	unsure := quorum.Set(members.Read)
	for node := range answered.All() {
		a := r.answers[node]
		if used(a) {
			unsure &^= quorum.Only(node)
		}
		sealed := a.Memo != nil && (a.Memo.Seal.After(state.Seal) || a.Memo.Floor.After(state.Floor))
		if !members.Left(node) && (a.Obeyed > state.Epoch || passed(a.Mark, mark) || sealed) {
			return 0, behind(node)
		}
	}
	if unsure.Len() > spare(r.replicas) {
		return unsure &^ answered, nil
	}
	return 0, nil
}

// step returns the nodes that are yet to answer r.question, or if there are none the outcome.
func (r *recall) step(now time.Time, lease time.Duration) (awaited quorum.Set, _ recovery, err error) {
	if !r.rebuilds() {
		awaited, err = r.confirm()
		return awaited, r.loaded, err
	}
	answered, memo, furthest := r.survey()
	members, state := r.founding.Written(), journal.State{}
	if !slices.ContainsFunc(r.answers[:], used) && r.question.Epoch == 0 {
		if (answered&members).Len() > members.Len()/2 && now.Sub(r.began) > lease/2 {
			return 0, recovery{}, nil
		}
		return members &^ answered, recovery{}, nil
	}
	needed := members
	if memo != nil {
		if state, err = journal.FromOutline(memo.State); err != nil {
			return 0, recovery{}, err
		}
		state.Membership, members = memo.Membership, quorum.Set(memo.Membership.Read|memo.Membership.Also)
		if needed = members; compareMarks(furthest.Mark, memo.Mark) >= 0 {
			needed &^= quorum.Set(memo.Absent)
		}
	}
	if awaited = needed &^ answered; awaited != 0 {
		return awaited, recovery{}, nil
	}
	if r.question.Epoch == 0 {
		epoch := state.Epoch
		for node := range answered.All() {
			epoch = max(epoch, r.answers[node].Obeyed, wire.EpochOf(r.answers[node].Tentative.Origin))
		}
		r.question.Epoch, r.answers = epoch+epochsUnheard, [quorum.MaxNodes]*wire.Recollection{}
		return members, recovery{}, nil
	}

	var lagging quorum.Set
	hindmost := furthest.Mark
	for node := range (members &^ state.Lacking()).All() {
		if mark := r.answers[node].Mark; r.answers[node].Memo == nil && mark != furthest.Mark {
			state.MarkLacking(quorum.Only(node)) // it has lost its disk too, or its data is from before there were memos
		} else if mark.Rollback < furthest.Mark.Rollback {
			if lagging |= quorum.Only(node); compareMarks(mark, hindmost) < 0 {
				hindmost = mark
			}
		}
	}
	if lagging != 0 && furthest.Lagging == nil {
		r.question.Lagging = &hindmost
		return answered, recovery{}, nil
	} else if lagging != 0 && furthest.Undone == nil {
		state.MarkLacking(lagging)
		hindmost = furthest.Mark
	}
	return 0, r.conclude(state, furthest, hindmost, now), nil
}

// conclude has the epoch end at the furthest mark, and the nodes come up to it from the hindmost.
func (r *recall) conclude(state journal.State, furthest *wire.Recollection, hindmost retrolog.Mark, now time.Time) recovery {
	horizon := furthest.Mark.Horizon
	// The memo may have got ahead of the marks. No client has heard of what it says beyond them.
	for i := range state.Ends {
		state.Ends[i].Horizon = hlc.Min(state.Ends[i].Horizon, horizon)
	}
	for i := range state.Expulsions {
		state.Expulsions[i].Horizon = hlc.Min(state.Expulsions[i].Horizon, horizon)
	}
	state.EndEpoch(protocol.EpochEnd{Epoch: state.Epoch, Horizon: horizon, Rollback: furthest.Mark.Rollback + 1})
	state.Epoch, state.Horizon, state.Busy = r.question.Epoch, horizon, true
	state.Rollbacks, state.Finished, state.Founded = furthest.Mark.Rollback, hindmost.Rollback, state.Founded || furthest.Mark != retrolog.Mark{}

	out := recovery{state: state}
	for id := state.Finished + 1; id <= state.Rollbacks; id++ {
		rollback := journal.Rollback{ID: id, Predicate: causeUnrecorded, TViolate: hindmost.Horizon, Strategy: protocol.Selective, Detected: now, AffectedClients: []int{}}
		if id == state.Rollbacks { // a node's mark moves only once it has them all
			rollback.Order.Undo = *furthest.Undone
		}
		out.unfinished = append(out.unfinished, rollback)
	}
	return out
}
