package coordinator

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/journal"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// To expel clients is to end the epoch for them alone. All that they wrote above the horizon is fenced off, reported or
// not, since nobody else can see those writes through to every replica. Whoever read one is doomed, even if it had been
// found to survive. The others go on.

// expire expels the clients that have fallen silent.
func (c *coordinator) expire(now time.Time) {
	if len(c.clients) == 0 && c.recovered() && now.Sub(c.restorerHeard) > c.timing.Lease() {
		c.endRestore() // whoever began it never came for the registration
	}
	if len(c.clients) == 0 || len(c.left) > protocol.MaxClients {
		maps.DeleteFunc(c.left, func(_ transport.Addr, at time.Time) bool { return now.Sub(at) > 10*c.timing.Lease() })
	}
	// While the coordinator itself stands still, nobody can be heard.
	if stalled := now.Sub(c.ticked); stalled > c.timing.RetryTimeout() {
		c.deafUntil = now.Add(c.timing.RetryTimeout() / 2)
	}
	c.ticked = now
	for !now.Before(c.deafUntil) {
		i := slices.IndexFunc(c.clients, func(m *clientState) bool { return c.lapsed(m, now.Sub(m.heard)) })
		if i < 0 {
			break
		}
		if m := c.clients[i]; c.hasNeighbours(m) {
			c.warn(m.describe()+" fell silent, and was expelled", now)
		}
		c.expelProcess(c.clients[i], causeLease, now)
	}
	c.expelLaggards(now)
	for job, w := range c.groups {
		c.dropProcesses(job, func(h process) bool { return now.Sub(h.heard) > c.allowedSilence(w, h, now) })
	}
}

// allowedSilence returns how long a silent process keeps its place in a group. A job's process loses that sooner, when its clients
// are expelled. A follower's has no clients, so it is held to the same limit here if another process could take over.
func (c *coordinator) allowedSilence(w *group, h process, now time.Time) time.Duration {
	if h.registrations > 0 || len(w.processes) == 1 || now.Before(c.deafUntil) {
		return c.timing.Lease()
	}
	return c.timing.Reaching(h.roundTrip).Forbearance()
}

// lapsed reports whether m has been silent for too long. That is sooner if it keeps another process waiting.
func (c *coordinator) lapsed(m *clientState, silent time.Duration) bool {
	if m.hungUp && silent > c.timing.RetryTimeout()/2 || silent > c.timing.Lease() {
		return true
	}
	return silent > c.timing.Forbearance() && c.hasNeighbours(m)
}

// hasNeighbours reports whether another process could be waiting for m: one that is registered, or one that is to get the
// next plan of m's job.
func (c *coordinator) hasNeighbours(m *clientState) bool {
	if !c.current(&m.Join) {
		return true
	}
	return slices.ContainsFunc(c.clients, func(other *clientState) bool { return other.Process != m.Process })
}

// expelProcess expels m and the rest of its process's clients. A job's other processes then plan anew.
func (c *coordinator) expelProcess(m *clientState, cause string, now time.Time) {
	m.job.short = true
	c.expel(func(other *clientState) bool { return other.Process == m.Process }, cause, now)
	if m.Generation != 0 {
		c.dropProcesses(m.Run, func(h process) bool { return h.nonce == m.Process })
	}
}

func (c *coordinator) expel(goes func(*clientState) bool, cause string, now time.Time) {
	staying := slices.DeleteFunc(slices.Clone(c.clients), goes)
	if len(staying) == 0 || c.global != nil { // nothing above the horizon would be left
		c.fail(cause, now)
		return
	}
	ended := protocol.EpochEnd{Epoch: c.state.Epoch, Horizon: c.marks.Horizon, Rollback: c.state.Rollbacks + 1}
	r := journal.Rollback{Predicate: cause, TViolate: ended.Horizon, Strategy: protocol.Selective, Detected: c.wall(now)}
	var origins []hlc.Origin
	undone := c.admitted.by(goes)
	for _, m := range slices.Clone(c.clients) {
		if !goes(m) {
			continue
		}
		r.Job, origins = m.Job, append(origins, m.origin)
		r.AffectedClients = append(r.AffectedClients, m.workers()...)
		for _, a := range m.undecided() {
			undone = append(undone, a)
			a.revoke()
		}
		c.unregister(m)
		c.deferDismissal(m.addr, &protocol.Dismissal{Origin: m.origin, End: &ended})
	}
	c.state.Expel(origins, ended)
	c.gone = c.fenceAllBut(staying)
	for _, m := range staying {
		m.notices.Push(protocol.Notice{Gone: c.gone})
	}
	list(&r, undone[:min(len(undone), mostListed)])
	r.Order.Fences = c.gone
	c.barrier = c.begin(r, nil)
	c.revoke(goes, c.wall(now))
}

// fenceAllBut returns fences over every origin so far but those of clients, which are in order. Those who left
// in good order lose nothing by it, and each such set takes the place of the last on the nodes.
func (c *coordinator) fenceAllBut(clients []*clientState) (fences []retrolog.Fence) {
	var first hlc.Origin
	upTo := func(next hlc.Origin) {
		if first < next {
			fences = append(fences, retrolog.Fence{First: first, Last: next - 1, After: c.marks.Horizon})
		}
		first = next + wire.MaxClients
	}
	for _, m := range clients {
		upTo(wire.RegistrationOf(m.origin))
	}
	upTo(c.state.Epoch.Origin(c.registrations+1, 0))
	return fences
}

// admissions are the attempts that have been found to survive and are not yet final, in stamp order.
type admissions []candidate

func (as admissions) by(made func(*clientState) bool) (attempts []candidate) {
	for _, a := range as {
		if made(a.client) {
			attempts = append(attempts, a)
		}
	}
	return attempts
}

// revoke judges the admissions again, without those of the clients that have gone.
func (c *coordinator) revoke(gone func(*clientState) bool, now time.Time) {
	c.serial.Revoke(c.gone)
	var dooms []doom
	var stand admissions
	for _, a := range c.admitted {
		job := a.client.job
		var v *monitor.Violation
		if !gone(a.client) && job.strategy != protocol.Off {
			v = cmp.Or(c.serial.Recheck(&a.Attempt), c.serial.RecheckFolds(&a.Attempt, a.Folded))
		}
		if v == nil && !gone(a.client) {
			stand = append(stand, a)
			continue
		}
		c.serial.Doom(&a.Attempt)
		a.revoke()
		if v != nil {
			v.Detection = max(0, now.Sub(a.Stamp.Time.Wall()))
			dooms = append(dooms, doom{candidate: a, violation: v})
		}
	}
	c.admitted = stand
	c.serial.Rebuild()
	c.rollBack(dooms, now)
}
