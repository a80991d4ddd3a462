package txn

import (
	"cmp"
	"fmt"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A TaskError is the failure of a task whose reads proved fresh.
type TaskError struct {
	Task  int
	Err   error
	Stack []byte
}

func (e *TaskError) Error() string { return fmt.Sprintf("task %d: %v", e.Task, e.Err) }

// CheckDeclared returns an error if the task used a key that it had not declared, and that its locks may not cover.
func (tx *Tx) CheckDeclared(writes []string) error {
	writable := make(map[string]bool, len(writes))
	for _, key := range writes {
		writable[key] = true
	}
	for i := tx.declared; i < len(tx.fetched); i++ {
		if key := tx.fetched[i].Key; !writable[key] && !tx.fetched[i].exempt {
			return fmt.Errorf("it reads %.80q, which Job.Keys does not declare", key)
		}
	}
	for i := range tx.Writes {
		if key := tx.Writes[i].Key; !writable[key] {
			return fmt.Errorf("it writes %.80q, which Job.Keys does not declare", key)
		}
	}
	return nil
}

// Finish readies the writes of a task that has returned taskErr. Releasing its locks will add lockBytes to its request.
// Finish returns the task's failure as a *TaskError, or its refusal as a *PredicateError.
func (tx *Tx) Finish(taskErr error, lockBytes int) error {
	err := cmp.Or(taskErr, tx.invalid, wire.CheckSize(nil, tx.Writes))
	if err == nil {
		err = tx.vetPredicates()
	}
	if err == nil && tx.Broken != nil && tx.Rules.Refuses {
		return &PredicateError{Task: tx.Task, Violation: *tx.Broken, Refused: true}
	}
	if err == nil {
		err = tx.seal(lockBytes)
	}
	if err != nil {
		return &TaskError{Task: tx.Task, Err: err}
	}
	return nil
}

// seal gives the writes the form in which they are sent. That can make them larger, so it ends by checking their size.
func (tx *Tx) seal(lockBytes int) error {
	if tx.Undoable {
		if err := tx.confirmAbsent(); err != nil {
			return err
		}
	}
	if err := tx.rootDeltas(); err != nil {
		return err
	}
	if tx.Transaction {
		if err := tx.fetchOverwritten(); err != nil {
			return err
		}
	}
	return tx.checkSizes(lockBytes)
}

// fetchOverwritten fetches the keys that the attempt writes unread, so that it can be stamped above what they hold. A job
// has no need to: all its stamps are above its input, whatever clock that was written by.
func (tx *Tx) fetchOverwritten() error {
	var keys []string
	for i := range tx.Writes {
		if key := tx.Writes[i].Key; tx.findRead(key) < 0 && !tx.Writes[i].Version.Delta {
			keys = append(keys, key)
		}
	}
	return tx.fetch(keys, true)
}

// Close ends the task's use of tx. If the task failed, all that it did is dropped.
func (tx *Tx) Close(failed bool) {
	tx.over = true
	if failed {
		tx.Writes, tx.written, tx.Scheduled, tx.Effects, tx.Broken = nil, nil, nil, nil, nil
	}
}

// Report returns what the coordinator is to hear of a closed attempt, and a time that its stamp must be above. It makes
// conditional each write to a key that the task read. The function undone tells which versions are known to be undone.
func (tx *Tx) Report(undone func(hlc.Stamp) bool) (report protocol.AttemptReport, after hlc.Time) {
	report = protocol.AttemptReport{Task: tx.Task, Scanned: tx.scanned, Folded: tx.folds(), Broken: tx.Broken}
	report.Reads = make([]monitor.Read, 0, len(tx.fetched)+1)
	report.Writes = tx.writtenKeys()
	after = tx.newestRoot.Time
	for i := range tx.fetched {
		f := &tx.fetched[i]
		after = max(after, f.Version.Time)
		if f.used.Load() {
			report.Reads = append(report.Reads, f.Read)
		}
	}
	if tx.Undoable {
		tx.condition(report.Reads)
	}
	if tx.Transaction {
		report.Reads = tx.appendCreations(report.Reads, undone)
	}
	return report, after
}

func (tx *Tx) writtenKeys() []monitor.Write {
	keys := make([]monitor.Write, len(tx.Writes))
	for i := range tx.Writes {
		keys[i].Key = tx.Writes[i].Key
	}
	return keys
}

// condition has each write to a key among reads say which version that was. A replica objects if it has a newer plain write.
func (tx *Tx) condition(reads []monitor.Read) {
	for _, r := range reads {
		if i := tx.findWrite(r.Key); i >= 0 {
			tx.Writes[i].Base = baseOn(r.Version, tx.fetched[tx.findRead(r.Key)].Value)
		}
	}
}

// baseOn returns the Base of a write that rests on a version. It says whether that had a value, so that a replica
// which has no trace of the key knows of a deletion since.
func baseOn(version hlc.Stamp, value []byte) retrolog.Versions {
	if value != nil {
		value = []byte{}
	}
	return retrolog.Versions{{Stamp: version, Value: value}}
}

// appendCreations adds a read of each key that a transaction sets without having read it, and that was absent. Of two
// transactions that create one key, the later is then rolled back. So a transaction that is in doubt cannot commit
// after a repeat that found its key absent and wrote it, even if the first one's clock is ahead.
func (tx *Tx) appendCreations(reads []monitor.Read, undone func(hlc.Stamp) bool) []monitor.Read {
	for i := range tx.Writes {
		w := &tx.Writes[i]
		if w.Version.Delta || w.Version.Deleted() {
			continue
		}
		j := tx.findRead(w.Key)
		if j < 0 || tx.fetched[j].used.Load() {
			continue
		}
		// A write that is being undone may hide that the key is absent.
		if f := &tx.fetched[j]; f.Value == nil || undone(f.Version) {
			reads = append(reads, f.Read)
		}
	}
	return reads
}
