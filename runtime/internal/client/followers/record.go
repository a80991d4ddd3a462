package followers

import (
	"encoding/json"
	"fmt"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/progress"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
)

// This file has the two transactions on a follower's record. Taking the lead writes a new term, with step zero. Step n of a term
// commits only if the record has that term and step n-1, which only step n-1 writes. Transactions are serial, so the steps of a
// term that commit are a prefix, and they end where anything else changes the record.

// A claim is what a process needs to take the lead of a job.
type claim struct {
	job string
	// record is what the job's record would be if this process created the job.
	record progress.Record
	// joined is the stamp that the record, or its tombstone, had when the process joined.
	joined hlc.Stamp
	// afresh says that the process is to start the job afresh, whatever input it had.
	afresh bool
}

// take writes a new term, and reports whether there is nothing to carry on from.
func (c claim) take(tx *txn.Tx, term string) (fresh bool, _ error) {
	found, err := tx.GetRecord(progress.RecordKey(c.job))
	if err != nil {
		return false, err
	}
	if err := c.checkNotDeleted(found); err != nil {
		return false, err
	}
	record, following := c.record, *c.record.Following
	record.Freed, err = progress.LastFreed(c.job, found)
	if err != nil {
		return false, err
	}
	if !found.Deleted() {
		old, err := c.checkResumes(found.Value)
		if err != nil {
			return false, err
		}
		following.Since, following.AsOf, following.Fresh = old.Since, old.AsOf, old.Fresh || c.afresh
	}
	following.Term = term
	record.Following = &following
	return following.Fresh, putRecord(tx, c.job, record)
}

// checkNotDeleted returns an error if the job has been deleted since the process joined, wholly or in part. A restore to a moment
// before the job existed leaves a tombstone too, which its stamp tells apart.
func (c claim) checkNotDeleted(found retrolog.Version) error {
	freed, err := progress.LastFreed(c.job, found)
	if err != nil {
		return err
	}
	deleted := freed.After(c.joined) && !wire.ByRestore(freed)
	if !found.Deleted() && found.Stamp.After(c.joined) {
		record, err := progress.ParseRecord(c.job, found.Value)
		if err != nil {
			return err
		}
		deleted = deleted || record.Deleting
	}
	if deleted {
		return fmt.Errorf("%w: %q was deleted while this process was out of touch", progress.ErrNoJob, c.job)
	}
	return nil
}

// checkResumes returns the state of the follower that has this record, or an error unless the process may lead it.
func (c claim) checkResumes(value []byte) (*progress.Following, error) {
	old, err := progress.ParseRecord(c.job, value)
	switch {
	case err != nil:
		return nil, err
	case old.Deleting:
		return nil, progress.HalfDeleted(c.job)
	case old.Following == nil:
		return nil, fmt.Errorf("%w: %q is a job with tasks, and this one is a follower", wire.ErrOtherJob, c.job)
	case old.Input != c.record.Input && !c.afresh:
		return nil, fmt.Errorf("%w: %q has input %q, and this one %q", wire.ErrOtherJob, c.job, old.Input, c.record.Input)
	}
	return old.Following, nil
}

// inTerm reports whether record is that of a follower which is led in term, and is not being deleted.
func inTerm(record progress.Record, term string) bool {
	return record.Following != nil && record.Following.Term == term && !record.Deleting
}

// writeStep writes the step with this number, if it is the next of its term.
func writeStep(tx *txn.Tx, job, term string, number uint64, step Step) error {
	found, err := tx.GetRecord(progress.RecordKey(job))
	if err != nil {
		return err
	}
	if found.Deleted() {
		return &loss{errRecordChanged}
	}
	record, err := progress.ParseRecord(job, found.Value)
	if err != nil {
		return err
	}
	if !inTerm(record, term) || record.Following.Step != number-1 {
		return &loss{errRecordChanged}
	}
	for _, w := range step.Writes {
		if w.Value == nil {
			tx.Delete(w.Key)
		} else {
			tx.Put(w.Key, w.Value)
		}
	}
	record.Following.Step, record.Following.Fresh = number, false
	if !step.AsOf.IsZero() {
		record.Following.AsOf = step.AsOf
	}
	return putRecord(tx, job, record)
}

func putRecord(tx *txn.Tx, job string, record progress.Record) error {
	value, err := json.Marshal(record)
	if err != nil {
		return err
	}
	if len(value) > wire.MaxValueBytes {
		return fmt.Errorf("%w: the input and prefixes of job %q take %d bytes, and the limit is %d", wire.ErrInvalid, job, len(value), wire.MaxValueBytes)
	}
	tx.PutRecord(progress.RecordKey(job), value)
	return nil
}
