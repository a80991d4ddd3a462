package repair

// This file begins, resumes and deletes the generations of a result.

import (
	"cmp"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/result"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// resume carries on from the last round that was sealed, if the changes since then can be known. Otherwise it starts over.
func (r *repairer) resume() error {
	var head result.Head
	err := r.lead.View(r.ctx, r.lead.Began(), func(tx *runtime.Tx) error {
		values, err := tx.GetMany([]string{r.Graph.Entry(), r.Result.Head()})
		if err != nil {
			return err
		}
		head, err = result.ParseHead(values[1])
		return cmp.Or(r.CheckEntry(values[0]), err)
	})
	if err != nil {
		return err
	}
	if r.lead.Fresh() || head.Sealed.Number == 0 {
		return r.startOver(head)
	}

	lastChange, err := r.LastChange(r.ctx)
	if err != nil {
		return err
	}
	changed := lastChange.After(head.Sealed.AsOf)
	if changed && r.lostHistory {
		return r.startOver(head)
	}
	if head.Open {
		if err := r.undoOpenRound(head.Sealed); err != nil {
			return err
		}
		head.Open = false
	}
	if changed {
		r.behind = lastChange
		r.begin(head, head.Sealed.AsOf)
	} else {
		r.begin(head, r.lead.Began())
	}
	if r.rows.unpublishedGeneration() { // a checkpoint keeps the marks, but not the worklists
		r.suspects.overflow()
		r.due.overflow()
	}
	return nil
}

// startOver begins an empty generation, on the graph as it is now. Readers keep the answer that they have.
func (r *repairer) startOver(head result.Head) error {
	if head.Sealed.Generation != head.Answer.Generation {
		head.Discarded = append(slices.Clip(head.Discarded), head.Sealed.Generation)
	}
	head.Sealed = result.Round{Generation: head.Sealed.Generation + 1, Meaning: r.Program.Meaning}
	head.Open = false
	if err := r.steps.sendHead(r.Result, head, runtime.Step{}, nil); err != nil {
		return err
	}
	if err := r.emptyGeneration(head.Sealed.Generation); err != nil {
		return err
	}
	now := r.lead.Committed()
	err := r.lead.View(r.ctx, now, func(tx *runtime.Tx) error {
		entry, err := tx.Get(r.Graph.Entry())
		if err != nil {
			return err
		}
		return r.CheckEntry(entry)
	})
	if err != nil {
		return err
	}
	r.begin(head, now)
	return nil
}

// emptyGeneration deletes whatever a new generation's keys hold. A snapshot that was exported while the job was being
// deleted has rows that no head accounts for. It returns once every step so far has committed.
func (r *repairer) emptyGeneration(generation int) error {
	for after := ""; ; {
		if err := r.steps.awaitAll(); err != nil {
			return err
		}
		deletions, err := r.nextDeletions(generation, after)
		if err != nil || len(deletions) == 0 {
			return err
		}
		after = deletions[len(deletions)-1].Key
		r.steps.send(runtime.Step{Writes: deletions}, nil)
	}
}

// nextDeletions returns the writes that delete a generation's next keys after a key. At the end there are none.
func (r *repairer) nextDeletions(generation int, after string) ([]kv.Write, error) {
	items, err := readPage(r.ctx, r.lead, r.lead.Committed(), kv.Range{Prefix: r.Result.Generation(generation), After: after, Limit: stepKeys})
	deletions := make([]kv.Write, len(items))
	for i, item := range items {
		deletions[i] = kv.Write{Key: item.Key}
	}
	return deletions, err
}

// begin readies the round after the sealed one, with empty caches, on the graph as it stood at a stamp.
func (r *repairer) begin(head result.Head, at hlc.Stamp) {
	r.rows = newRows(r.ctx, r.lead, r.steps, r.Result, head, r.CacheBytes/2)
	r.rows.round.AsOf = at
	r.edges = newEdges(r.ctx, r.lead, r.Job, r.CacheBytes/2)
	r.feed.stop()
	r.feed = startFeed(r.ctx, r.Job, at)
	r.suspects, r.due = worklist{mark: result.Suspect}, worklist{mark: result.Due}
	r.unpublished, r.lastSeal = true, time.Now()
}

// undoOpenRound puts back each row that an earlier leader wrote after the sealed round.
func (r *repairer) undoOpenRound(sealed result.Round) error {
	page := kv.Range{Prefix: r.Result.Rows(sealed.Generation), Limit: stepKeys}
	for {
		items, err := readPage(r.ctx, r.lead, r.lead.Committed(), page)
		if err != nil {
			return err
		}
		if len(items) == 0 {
			return r.steps.awaitAll()
		}
		page.After = items[len(items)-1].Key

		var step runtime.Step
		for _, item := range items {
			row, err := result.ParseRow(item.Value)
			if err != nil {
				return err
			}
			if row.Round > sealed.Number {
				step.Writes = append(step.Writes, finalRow(item.Key, row.Before, sealed.Number))
			}
		}
		if len(step.Writes) > 0 {
			r.steps.send(step, nil)
		}
	}
}

// enrolPage gives rows to the next of the graph's vertices.
func (r *repairer) enrolPage() error {
	round := &r.rows.round
	vertices, err := r.edges.vertices(round.AsOf, round.EnrolledThrough)
	if err != nil {
		return err
	}
	for _, listed := range vertices {
		if err := r.enrol(r.rows.absent(listed.name), listed.degree); err != nil {
			return err
		}
		round.EnrolledThrough = listed.name
	}
	if len(vertices) == 0 {
		round.Enrolled, round.EnrolledThrough = true, ""
	}
	return nil
}

// enrol numbers a vertex that is new to the generation.
func (r *repairer) enrol(v *vertex, degree int) error {
	number, err := r.rows.number(v.name)
	if err != nil {
		return err
	}
	r.rows.touch(v)
	v.State = result.State{Present: true, Number: number, Parent: result.Nobody}
	r.rows.round.Vertices++
	r.setDegree(v, degree)
	if r.Program.Starts(v.name) {
		r.mark(&r.due, v, 0)
	}
	return nil
}

func (r *repairer) setDegree(v *vertex, degree int) {
	if r.Program.ReadsDegrees {
		r.rows.touch(v)
		v.Degree = int32(degree)
	}
}

// tidyPage deletes the next keys of a discarded generation.
func (r *repairer) tidyPage() error {
	head := &r.rows.head
	if r.tidied == "" {
		// The generation's last writes must have committed before its keys are listed.
		if err := r.steps.awaitAll(); err != nil {
			return err
		}
	}
	deletions, err := r.nextDeletions(head.Discarded[0], r.tidied)
	if err != nil {
		return err
	}
	if len(deletions) == 0 {
		head.Discarded, r.tidied = head.Discarded[1:], ""
	} else {
		r.tidied = deletions[len(deletions)-1].Key
	}
	return r.steps.sendHead(r.Result, *head, runtime.Step{Writes: deletions}, nil)
}
