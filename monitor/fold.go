package monitor

import (
	"slices"

	"github.com/mulligan-kv/mulligan/retrolog"
)

// A FoldedRead is one whose value was worked out from several writes. It is among its attempt's Reads too.
//
// It is part of the runtime's machinery, and programs need not use it.
type FoldedRead struct {
	Read
	retrolog.Fold
}

// CheckFolds returns the violation that a commits unless each such value came from just the surviving writes, or nil.
// Its cost follows the writes since each read's Since.
func (m *Serial) CheckFolds(a *Attempt, reads []FoldedRead) *Violation {
	for _, r := range reads {
		serial, stale := retrolog.Fold{Since: r.Since}, StaleRead{Read: r.Read}
		for _, w := range slices.Backward(m.walked) {
			if !w.stamp.After(r.Since) {
				break
			} else if w.key != r.Key {
				continue
			}
			// The digest does not say which was missed. Another client's last is the likeliest.
			if serial.Add(w.stamp); stale.Missed.IsZero() && w.stamp.Origin != a.Stamp.Origin {
				stale.Missed = w.stamp
			}
		}
		if serial != r.Fold || m.Doomed(r.Since) {
			stale.Undone = stale.Missed.IsZero()
			return a.violation(&stale)
		}
	}
	return nil
}

// RecheckFolds is [Serial.Recheck] for such reads.
func (m *Serial) RecheckFolds(a *Attempt, reads []FoldedRead) *Violation {
	for _, r := range reads {
		revoked := func(w walked) bool {
			return w.key == r.Key && w.stamp.After(r.Since) && w.stamp.Before(a.Stamp) && m.Doomed(w.stamp)
		}
		if m.Doomed(r.Since) || slices.ContainsFunc(m.walked, revoked) {
			return a.violation(&StaleRead{Read: r.Read, Undone: true})
		}
	}
	return nil
}
