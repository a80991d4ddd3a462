package coordinator

import "github.com/mulligan-kv/mulligan/runtime/internal/protocol"

// children returns the tasks that a has scheduled, by their clients.
func (a candidate) children() map[*clientState][]protocol.Scheduled {
	if len(a.Scheduled) == 0 {
		return nil
	}
	byClient := map[*clientState][]protocol.Scheduled{}
	for _, h := range a.Scheduled {
		// A client that is gone has stopped the job. The store remembers its tasks.
		if m := a.client.job.engineOf(h.Client); m != nil {
			byClient[m] = append(byClient[m], h)
		}
	}
	return byClient
}

// forward passes on the tasks that a has scheduled. They need not wait for its fate, as they share it.
func (a candidate) forward() {
	for m, tasks := range a.children() {
		m.notices.Push(protocol.Notice{Stamp: a.Stamp, Scheduled: tasks})
	}
}

// revoke takes them back.
func (a candidate) revoke() {
	for m := range a.children() {
		m.notices.Push(protocol.Notice{Stamp: a.Stamp, Revoked: true})
	}
}

// pairIdle offers each idle client to one of its job's that has tasks to spare.
func (c *coordinator) pairIdle() {
	var idle map[*jobState][]int
	for _, m := range c.clients {
		if m.taker = protocol.Nobody; m.idle && m.drainedOf == m.notices.Pushed() {
			if idle == nil {
				idle = map[*jobState][]int{}
			}
			idle[m.job] = append(idle[m.job], m.Client)
		}
	}
	for _, m := range c.clients {
		if takers := idle[m.job]; len(takers) > 0 && m.burdened {
			m.taker, idle[m.job] = takers[0], takers[1:]
		}
	}
}
