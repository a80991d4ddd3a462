package pipeline

import (
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/transport/stream"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// The coordinator never hears of plain writes, so the replicas guard them. A write to a key that the attempt has read says
// which version that was, and a replica objects if it has a newer plain one. The engine then accuses its own attempt, before it
// lets the horizon pass it.

// A Beat is the caller's part in one heartbeat.
type Beat struct {
	// Report has the fields that only the caller knows.
	Report protocol.Report
	// Now is the steady time, and Wall the time of day. What has gone unanswered for RetryTimeout is sent again.
	Now, Wall    time.Time
	RetryTimeout time.Duration
	// Vouchers is how many replicas must have had the chance to object to an attempt before it may be decided.
	Vouchers int
	// Limit, if not nil, is given the clock's time and returns how far the bound may go.
	Limit func(hlc.Time) hlc.Time
}

// Heartbeat reports the new attempts, and how far they may be decided and committed.
func (p *Pipeline[T]) Heartbeat(b Beat) {
	limit := p.clock.Now()
	if b.Limit != nil {
		limit = b.Limit(limit)
	}
	for _, a := range p.open[p.find(hlc.EndOf(p.bound)):] {
		if !p.vet(a, b.Vouchers, b.Wall) {
			limit = min(limit, a.Stamp.Time-1)
			break
		}
	}
	p.bound = max(p.bound, limit)
	for _, a := range p.Unsynced() {
		if a.Write != nil && !a.Write.Synced() {
			break
		}
		p.vet(a, 0, b.Wall) // the last word, which must go with this report
		p.synced++
		p.unsyncedBytes -= a.Size
	}

	r := b.Report
	r.Origin, r.Notices, r.Beat = p.welcome.Origin, p.notices, p.beat
	r.Bound, r.Synced = hlc.EndOf(p.bound), hlc.EndOf(p.bound)
	if unsynced := p.Unsynced(); len(unsynced) > 0 {
		r.Synced = hlc.Min(r.Bound, unsynced[0].Stamp.Prev())
	}
	// A long stretch goes in pieces, and only the last carries the bound.
	r.Attempts = p.reports.Next(b.Now, b.RetryTimeout).Split(protocol.PieceBytes, (*protocol.AttemptReport).Size, func(piece stream.Stretch[protocol.AttemptReport]) {
		p.out.Messages = append(p.out.Messages, &protocol.Report{Origin: r.Origin, Attempts: piece, RoundTrip: r.RoundTrip})
	})
	r.Findings = p.findings.Next(b.Now, b.RetryTimeout).Split(protocol.PieceBytes, (*protocol.Finding).Size, func(piece stream.Stretch[protocol.Finding]) {
		p.out.Messages = append(p.out.Messages, &protocol.Report{Origin: r.Origin, Findings: piece, RoundTrip: r.RoundTrip})
	})
	p.out.Messages = append(p.out.Messages, &r)
}

// vet accuses a if a replica objects to it. It returns false until at least so many replicas have answered.
func (p *Pipeline[T]) vet(a *Attempt[T], replicas int, wall time.Time) bool {
	if !a.Conditional {
		return true
	}
	plain, complete := a.Write.Unseen(replicas)
	if plain == nil {
		return complete
	}
	a.Conditional = false
	stale := &monitor.StaleRead{Read: monitor.Read{Key: plain[0].Key}, Missed: plain[0].Version.Stamp}
	if i := slices.IndexFunc(a.Reads, func(r monitor.Read) bool { return r.Key == stale.Key }); i >= 0 {
		stale.Read = a.Reads[i]
	}
	p.Accuse(protocol.Finding{Accusation: &monitor.Violation{
		Predicate: monitor.FreshReads, TViolate: a.Stamp.Prev(), Blamed: []hlc.Stamp{a.Stamp}, Witness: monitor.Witness{Stale: stale},
		Detection: max(0, wall.Sub(a.Stamp.Time.Wall())),
	}})
	p.tell(Event[T]{Kind: Objected, Attempt: a, Plain: plain})
	return true
}
