package txn

import (
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/delta"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// Add, Min and Max go to the replicas as a delta, which each works out in stamp order. The delta names a root, which is
// no read: any final version will do. It is only there for a replica to object if it has a newer plain write.
// Where the result is needed first, or a replica could not work it out, the attempt reads the key and writes the result.

// Step is runtime.Tx's Add, Min and Max.
func (tx *Tx) Step(key string, op delta.Op, operand int64) {
	switch i := tx.findWrite(key); {
	case i < 0:
		tx.write(key, retrolog.Version{Value: delta.Steps{}.Then(op, operand), Delta: true})
	case tx.Writes[i].Version.Delta:
		tx.Check(nil)
		tx.Writes[i].Version.Value = delta.Steps(tx.Writes[i].Version.Value).Then(op, operand)
	default:
		result := delta.Steps{}.Then(op, operand).Apply(delta.Parse(tx.Writes[i].Version.Value))
		tx.write(key, retrolog.Version{Value: result.Bytes()})
	}
}

// workOut reads the keys of the deltas that match, and writes their results instead.
func (tx *Tx) workOut(match func(key string) bool) error {
	var missing []string
	for i := range tx.Writes {
		if w := &tx.Writes[i]; w.Version.Delta && match(w.Key) && tx.findRead(w.Key) < 0 {
			missing = append(missing, w.Key)
		}
	}
	if err := tx.fetchUndeclared(missing); err != nil {
		return err
	}
	for i := range tx.Writes {
		if w := &tx.Writes[i]; w.Version.Delta && match(w.Key) {
			f := &tx.fetched[tx.findRead(w.Key)]
			f.used.Store(true)
			w.Version = retrolog.Version{Value: delta.Steps(w.Version.Value).Apply(delta.Parse(f.Value)).Bytes()}
		}
	}
	return nil
}

// rootDeltas makes the attempt's deltas ready to be sent.
func (tx *Tx) rootDeltas() error {
	if !slices.ContainsFunc(tx.Writes, func(w retrolog.Change) bool { return w.Version.Delta }) {
		return nil
	}
	unfit := !tx.store.TakesDeltas()
	err := tx.workOut(func(key string) bool {
		i := tx.findRead(key)
		return unfit || i >= 0 && tx.fetched[i].used.Load() || tx.passed(key)
	})
	if err != nil {
		return err
	}
	var keys []string
	for i := range tx.Writes {
		if tx.Writes[i].Version.Delta {
			keys = append(keys, tx.Writes[i].Key)
		}
	}
	roots, err := tx.store.ReadFinal(keys)
	if err != nil {
		return tx.failRead(err)
	}
	for i, root := range roots {
		w := &tx.Writes[tx.findWrite(keys[i])]
		if d, ok := delta.New(root.Stamp, delta.Parse(root.Value), w.Version.Value); ok && len(d) <= wire.MaxValueBytes {
			w.Version.Value, w.Base = d, baseOn(root.Stamp, root.Value)
			tx.newestRoot = hlc.Max(tx.newestRoot, root.Stamp)
		}
	}
	return tx.workOut(func(key string) bool { return tx.Writes[tx.findWrite(key)].Base == nil })
}

// folds returns the reads whose values were worked out from open deltas.
func (tx *Tx) folds() (folds []monitor.FoldedRead) {
	for i := range tx.fetched {
		if f := &tx.fetched[i]; f.Fold != nil && f.used.Load() {
			folds = append(folds, monitor.FoldedRead{Read: f.Read, Fold: *f.Fold})
		}
	}
	return folds
}
