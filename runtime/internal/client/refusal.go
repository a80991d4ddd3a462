package client

import (
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/monitor"
)

// rules are the predicates that some tasks answer to.
type rules struct {
	facts *monitor.Guard // only evaluates literals
	audit audit
	// refuses has an attempt check its own writes, with reads that are checked as its others are. That is exact, whoever
	// else writes those keys, and takes neither monitors nor a rollback.
	refuses bool
}

// names reports whether key has a part in some predicate.
func (r *rules) names(key string) bool { return r.facts != nil && r.facts.Facts(key, nil) != nil }

// refusal returns a *PredicateError if the attempt's writes would break a predicate.
func (tx *Tx) refusal() error {
	for i := 0; tx.rules.refuses && i < len(tx.writes); i++ {
		w := &tx.writes[i]
		v, err := tx.rules.facts.Vet(w.Key, w.Version.Value, tx)
		if err != nil {
			return &TaskError{Task: tx.task.id, Err: err}
		} else if v == nil {
			continue
		}
		for j := range v.Witness.Cut {
			if h := &v.Witness.Cut[j]; tx.findWrite(h.Key) < 0 {
				h.Stamp = tx.fetched[tx.findRead(h.Key)].Version
			}
		}
		return &PredicateError{Task: tx.task.id, Violation: *v, Refused: true}
	}
	return nil
}

// blame completes a refusal with the stamp that the writes would have had.
func (e *PredicateError) blame(stamp hlc.Stamp) {
	v := &e.Violation
	v.Blamed, v.TViolate = []hlc.Stamp{stamp}, stamp.Prev()
	for i := range v.Witness.Cut {
		if h := &v.Witness.Cut[i]; h.Stamp.IsZero() {
			h.Stamp = stamp
		}
	}
}
