package client

import (
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/delta"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// Add, Min and Max go to the replicas as a delta, which each works out in stamp order. The delta names a root, which is
// no read: any final version will do. It is only there for a replica to object if it has a newer plain write.
// Where the result is needed first, or a replica could not work it out, the attempt reads the key and writes the result.

// A root is the newest final version of a key, as it lately was.
type root struct {
	stamp   hlc.Stamp
	value   delta.Value
	fetched time.Time
}

const maxRoots = 1 << 16

// Step is runtime.Tx's Add, Min and Max.
func (tx *Tx) Step(key string, op delta.Op, operand int64) {
	switch i := tx.findWrite(key); {
	case i < 0:
		tx.write(key, delta.Steps{}.Then(op, operand))
		tx.writes[len(tx.writes)-1].Version.Delta = true
	case tx.writes[i].Version.Delta:
		tx.Check(nil)
		tx.writes[i].Version.Value = delta.Steps(tx.writes[i].Version.Value).Then(op, operand)
	default:
		tx.write(key, delta.Steps{}.Then(op, operand).Apply(delta.Parse(tx.writes[i].Version.Value)).Bytes())
	}
}

// workOut reads the keys of the deltas that match, and writes their results instead.
func (tx *Tx) workOut(match func(key string) bool) error {
	var missing []string
	for i := range tx.writes {
		if w := &tx.writes[i]; w.Version.Delta && match(w.Key) && tx.findRead(w.Key) < 0 {
			missing = append(missing, w.Key)
		}
	}
	if err := tx.fetchUndeclared(missing); err != nil {
		return err
	}
	for i := range tx.writes {
		if w := &tx.writes[i]; w.Version.Delta && match(w.Key) {
			f := &tx.fetched[tx.findRead(w.Key)]
			f.used.Store(true)
			w.Version = retrolog.Version{Value: delta.Steps(w.Version.Value).Apply(delta.Parse(f.value)).Bytes()}
		}
	}
	return nil
}

// rootDeltas makes the attempt's deltas ready to be sent.
func (tx *Tx) rootDeltas() error {
	c := tx.client
	if !slices.ContainsFunc(tx.writes, func(w retrolog.Change) bool { return w.Version.Delta }) {
		return nil
	}
	// Only an objection that is heeded keeps the replicas the same, and one that is catching up has nothing to add to. Under
	// locks, some replica of a majority must have the whole result.
	unfit := !c.run.undoes() || tx.locking || tx.task.overwrote > 0 || c.session.CatchingUp()
	err := tx.workOut(func(key string) bool {
		i := tx.findRead(key)
		return unfit || i >= 0 && tx.fetched[i].used.Load() || tx.passed(key)
	})
	if err != nil {
		return err
	}
	roots, err := tx.roots()
	if err != nil {
		return err
	}
	rooted := map[string]retrolog.Change{}
	for _, w := range tx.writes {
		if r, ok := roots[w.Key]; ok {
			if d, ok := delta.New(r.stamp, r.value, w.Version.Value); ok && len(d) <= wire.MaxValueBytes {
				rooted[w.Key] = retrolog.Change{Key: w.Key, Version: retrolog.Version{Value: d, Delta: true}, Base: retrolog.Versions{{Stamp: r.stamp}}}
			}
		}
	}
	if err := tx.workOut(func(key string) bool { return !rooted[key].Version.Delta }); err != nil {
		return err
	}
	for key, w := range rooted {
		tx.writes[tx.findWrite(key)], tx.newestRoot = w, hlc.Max(tx.newestRoot, w.Base[0].Stamp)
	}
	return nil
}

// roots returns one for each of the attempt's deltas.
func (tx *Tx) roots() (map[string]root, error) {
	c, roots, now := tx.client, map[string]root{}, time.Now()
	var missing []string
	c.mu.Lock()
	for i := range tx.writes {
		if key := tx.writes[i].Key; !tx.writes[i].Version.Delta {
			continue
		} else if r, ok := c.roots[key]; ok && now.Sub(r.fetched) < c.session.Timing().Patience() {
			roots[key] = r
		} else {
			missing = append(missing, key)
		}
	}
	c.mu.Unlock()
	if missing == nil {
		return roots, nil
	}
	result, err := tx.ask(wire.Request{Reads: missing, FinalOnly: true})
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.roots == nil || len(c.roots) > maxRoots {
		c.roots = map[string]root{}
	}
	for i, key := range missing {
		v := result.Values[i].Newest()
		r := root{v.Stamp, delta.Parse(v.Value), now}
		if roots[key] = r; len(v.Value) < 32 {
			c.roots[key] = r
		}
	}
	return roots, nil
}

// folds returns the reads whose values were worked out from open deltas.
func (tx *Tx) folds() (folds []monitor.FoldedRead) {
	for i := range tx.fetched {
		if f := &tx.fetched[i]; f.fold != nil && f.used.Load() {
			folds = append(folds, monitor.FoldedRead{Read: f.Read, Fold: *f.fold})
		}
	}
	return folds
}
