package coordinator

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// health is what the coordinator keeps in order to tell an operator who is holding commits up. It decides nothing.
type health struct {
	horizon      hlc.Stamp
	horizonMoved time.Time
	logged       []wire.Holdup
	warnings     map[string]time.Time // when each last held
}

func newHealth(now time.Time) health {
	return health{horizonMoved: now, warnings: map[string]time.Time{}}
}

const (
	// A warning is shown for this long after it last held.
	warningLasts = time.Minute
	maxWarnings  = 100
)

// warn has text shown to the operator, and logged unless it is being shown already.
func (c *coordinator) warn(text string, now time.Time) {
	_, shown := c.health.warnings[text]
	if !shown {
		c.out.warnings = append(c.out.warnings, text)
	}
	if shown || len(c.health.warnings) < maxWarnings {
		c.health.warnings[text] = now
	}
}

// describe names the process of a client, for an operator.
func (m *clientState) describe() string {
	switch {
	case m.Service:
		return m.Name + " (transactions)"
	case m.Job != "":
		return fmt.Sprintf("%s (job %q)", m.Name, m.Job)
	}
	return m.Name
}

// noteDetour warns of a client that goes on needing a detour to a node. A node that was only slow for a while answers
// its detours all at once.
func (c *coordinator) noteDetour(from transport.Addr, d *wire.Detour, now time.Time) {
	m := c.byAddr[d.Client]
	if m == nil || from.Role != transport.RoleNode {
		return
	}
	if now.Sub(m.lastDetour) > warningLasts/4 {
		m.firstDetour = now
	}
	m.lastDetour = now
	if now.Sub(m.firstDetour) > c.timing.RetryTimeout() {
		c.warn(fmt.Sprintf("%s cannot reach node %d, so its requests go by way of the coordinator", m.describe(), d.Node), now)
	}
}

// checkHealth logs each new holdup, and drops the old warnings.
func (c *coordinator) checkHealth(now time.Time) {
	h := &c.health
	if h.horizon != c.marks.Horizon || !c.newest.After(h.horizon) {
		h.horizon, h.horizonMoved = c.marks.Horizon, now
	}
	maps.DeleteFunc(h.warnings, func(_ string, at time.Time) bool { return now.Sub(at) > warningLasts })
	holdups := c.holdups(now)
	for _, holdup := range holdups {
		if !slices.ContainsFunc(h.logged, func(old wire.Holdup) bool { return old.Who == holdup.Who }) {
			c.out.warnings = append(c.out.warnings, fmt.Sprintf("commits are waiting: %s %s", holdup.Who, holdup.Why))
		}
	}
	h.logged = holdups
}

// checkup returns what an operator should know.
func (c *coordinator) checkup(now time.Time) wire.Health {
	health := wire.Health{Holdups: c.holdups(now), Warnings: slices.Sorted(maps.Keys(c.health.warnings))}
	if stuck := now.Sub(c.ticked); stuck > c.timing.Forbearance() && !c.ticked.IsZero() { // the nodes have had nothing to answer
		health.Holdups = []wire.Holdup{{Who: "the coordinator's journal", Why: "has not finished a write", For: stuck}}
	}
	return health
}

// holdups returns those that commits have been waiting for, for longer than a busy machine explains.
func (c *coordinator) holdups(now time.Time) (all []wire.Holdup) {
	add := func(who, why string, waited time.Duration) {
		if !slices.ContainsFunc(all, func(h wire.Holdup) bool { return h.Who == who }) {
			all = append(all, wire.Holdup{Who: who, Why: why, For: waited})
		}
	}
	for id := range c.ring.Written().All() {
		n := &c.nodes[id]
		needed := !c.absent.Has(id) || c.absent.Len() > spare(c.replicas)
		switch silent := now.Sub(n.heard); {
		case n.stranded != nil:
			add(transport.Node(id).String(), "lacks data that no other node has whole; bring its disk back, or see `mulligan cluster recover`", 0)
		case needed && silent > c.timing.Forbearance() && !now.Before(c.deafUntil):
			add(transport.Node(id).String(), "is silent", silent)
		case c.pooling() && c.state.Intact.Has(id):
			add(transport.Node(id).String(), "is catching up, and too few nodes serve", 0)
		}
	}
	stalled := now.Sub(c.health.horizonMoved)
	for _, m := range c.clients {
		if waited := now.Sub(m.moved); waited > c.timing.Forbearance() {
			add(m.describe(), m.whyHeld(), waited)
		} else if m.Restoring != nil {
			add(m.describe(), "is restoring the store", 0)
		} else if stalled > c.timing.Lease() && m.job.holdsBack() && c.othersWaitFor(m, m.job.commitPoint) {
			add(m.describe(), fmt.Sprintf("holds every commit back, by its strategy %s", m.job.strategy), stalled)
		}
	}
	for name, w := range c.groups {
		job := c.jobs[name]
		if job == nil || job.missing == 0 || now.Sub(job.opened) < c.timing.Lease() {
			continue
		}
		for _, h := range w.processes {
			if !slices.ContainsFunc(c.clients, func(m *clientState) bool { return m.Process == h.nonce }) {
				add(fmt.Sprintf("%s (job %q)", h.name, name), "has not started its clients, and the job's other processes wait for it", now.Sub(job.opened))
			}
		}
	}
	slices.SortFunc(all, func(a, b wire.Holdup) int { return cmp.Compare(a.Who, b.Who) })
	return all
}

func (m *clientState) whyHeld() string {
	switch {
	case m.held.Before(m.synced):
		return "does not acknowledge the coordinator's verdicts"
	case m.held.Before(m.last):
		return "has writes that have not reached every node"
	}
	return "does not report its attempts"
}
