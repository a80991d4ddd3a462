package coordinator

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A group is the processes that work on one named job. Whenever it changes, each process sees its
// attempts through and plans anew: it reads the job's progress from the store, and takes its share of
// what is left. That is how the tasks of a process that died are taken over, and why none is
// done twice. Nothing of a group is journaled; a new coordinator has everyone plan anew.
type group struct {
	terms      string
	generation uint64
	placed     uint64 // as in Join; zero until its first process has told
	processes  []process
	awaited    int // how many processes it begins with; zero once it has begun
	// complaints are by nonce. A complaint outlasts its process's place in the group, which keeps a deaf process out.
	complaints map[string]complaint
}

// A complaint is an unbroken series of requests in which a process says that it has had no answer.
type complaint struct {
	first, expires time.Time
	upheld         bool // the process is taken to be deaf
}

// A process is one of a group.
type process struct {
	nonce, name   string
	sites         []protocol.Site
	registrations int
	mayGather     bool
	heard         time.Time
	roundTrip     time.Duration
}

const causeGroup = "processes-changed"

func (c *coordinator) onPlanRequest(from transport.Addr, e *protocol.PlanRequest, now time.Time) {
	reply := &wire.Reply{ID: e.ID}
	c.noteComplaint(e, now)
	deaf := c.hasOthers(e) && c.groups[e.Job].complaints[e.Nonce].upheld
	if _, left := c.left[from]; e.Leaving || left {
		c.left[from] = now
		c.dropProcesses(e.Job, func(h process) bool { return h.nonce == e.Nonce })
	} else if c.barred(e.Nonce, now) || deaf { // the others would wait for its clients
		c.dropProcesses(e.Job, func(h process) bool { return h.nonce == e.Nonce })
		if deaf {
			c.warn(fmt.Sprintf("%s (job %q) does not hear the coordinator, and the job goes on without it", e.Name, e.Job), now)
		}
		reply.Pending = true
	} else if err := c.enter(e, now); err != nil {
		reply.Refusal = wire.Refuse(err)
	} else if reply.Pending = !c.ready() || !e.Staying && c.outlived(e.Job); !reply.Pending { // until then, progress may change
		if reply.Standing = c.standing(now); !e.Staying {
			reply.Standing.Plan = c.groups[e.Job].plan(e.Nonce)
		}
	}
	c.send(from, reply)
}

// noteComplaint judges whether e's process is deaf. One request does not show that, since the coordinator may have been
// down or stalled. The process must go on complaining while this coordinator is answering it.
func (c *coordinator) noteComplaint(e *protocol.PlanRequest, now time.Time) {
	w := c.groups[e.Job]
	if w == nil {
		return
	}
	limit := c.timing.Reaching(e.RoundTrip).Forbearance()
	maps.DeleteFunc(w.complaints, func(_ string, old complaint) bool { return now.After(old.expires) })
	if !e.Unanswered {
		delete(w.complaints, e.Nonce)
		return
	}
	current, known := w.complaints[e.Nonce]
	stalled := now.Sub(c.ticked) > c.timing.RetryTimeout() || now.Before(c.deafUntil) // replies go out only with a tick
	if !known || stalled {
		current.first = now
	}
	current.expires = now.Add(limit)
	current.upheld = current.upheld || now.Sub(current.first) > limit
	w.complaints[e.Nonce] = current
}

// hasOthers reports whether the job that e asks about has another process.
func (c *coordinator) hasOthers(e *protocol.PlanRequest) bool {
	w := c.groups[e.Job]
	return w != nil && slices.ContainsFunc(w.processes, func(h process) bool { return h.nonce != e.Nonce })
}

func (c *coordinator) enter(e *protocol.PlanRequest, now time.Time) error {
	if w := c.groups[e.Job]; w != nil {
		if i := slices.IndexFunc(w.processes, func(h process) bool { return h.nonce == e.Nonce }); i >= 0 {
			if w.update(&w.processes[i], e, now); w.strand(c.state.Away != 0) {
				c.regroup(e.Job)
			}
			return nil
		}
	}
	// A process that comes to resume need not wait out the lease of the one that was killed.
	c.dropProcesses(e.Job, func(h process) bool { return e.Resume && now.Sub(h.heard) > 2*c.timing.RetryTimeout() })
	w := c.groups[e.Job]
	switch {
	case w == nil:
		w = &group{terms: e.Terms, awaited: e.Processes, complaints: map[string]complaint{}}
	case !e.Resume:
		return fmt.Errorf("%w: %q is running", wire.ErrJobExists, e.Job)
	case e.Terms != w.terms:
		return fmt.Errorf("%w: %q is running with %s, not %s", wire.ErrOtherJob, e.Job, w.terms, e.Terms)
	case w.plan("").Clients+protocol.CountClients(e.Sites) > protocol.MaxClients:
		return fmt.Errorf("%w: job %q would have more than %d clients", wire.ErrInvalid, e.Job, protocol.MaxClients)
	}
	c.groups[e.Job], w.processes = w, append(w.processes, process{nonce: e.Nonce, name: e.Name, sites: slices.Clone(e.Sites), registrations: e.Registrations, mayGather: e.MayGather})
	w.update(&w.processes[len(w.processes)-1], e, now)
	c.regroup(e.Job)
	return nil
}

// update takes in what a process says of itself.
func (w *group) update(h *process, e *protocol.PlanRequest, now time.Time) {
	h.heard, h.roundTrip = now, e.RoundTrip
	// One that asks for a plan has measured nothing, and what it said before still holds.
	for i := 0; e.Staying && i < min(len(h.sites), len(e.Sites)); i++ {
		h.sites[i].Trip, h.sites[i].Think = e.Sites[i].Trip, e.Sites[i].Think
	}
	if w.awaited > 0 {
		w.awaited = max(w.awaited, e.Processes)
	}
	if e.Processes == 0 || len(w.processes) >= w.awaited {
		w.awaited = 0
	}
}

func (c *coordinator) dropProcesses(job string, gone func(process) bool) {
	if w := c.groups[job]; w != nil && slices.ContainsFunc(w.processes, gone) {
		w.processes = slices.DeleteFunc(w.processes, gone)
		if c.regroup(job); len(w.processes) == 0 {
			delete(c.groups, job)
		}
	}
}

// regroup voids the group's plan. Those who are working to it hear so with their next verdict.
func (c *coordinator) regroup(job string) {
	c.generations++
	c.groups[job].strand(c.state.Away != 0)
	c.groups[job].generation, c.groups[job].placed = uint64(c.state.Epoch)<<32|uint64(c.generations), 0
}

// outlived reports whether some of a job's clients are still registered under a plan that is void.
func (c *coordinator) outlived(job string) bool {
	d := c.jobs[job]
	return d != nil && d.generation != c.groups[job].generation
}

// current reports whether j comes from a process whose plan still holds.
func (c *coordinator) current(j *protocol.Join) bool {
	return j.Generation == 0 || c.groups[j.Run] != nil && c.groups[j.Run].generation == j.Generation
}

// agrees reports whether j's process may have shared the tasks out as the first has. If two differed, some tasks would
// run twice and some never.
func (w *group) agrees(j *protocol.Join) bool {
	if j.Rank == 0 {
		w.placed = j.Placed
	}
	return w.placed == 0 || w.placed == j.Placed
}

// strand decides which sites are to go without tasks, and reports whether that has changed. While a node is away,
// they are those that would take several times as long over a task as the best placed. The job would wait for their
// share long after the others had finished.
func (w *group) strand(nodeAway bool) (changed bool) {
	best := time.Duration(math.MaxInt32) * time.Microsecond
	for _, h := range w.processes {
		for _, p := range h.sites {
			if p.Trip >= 0 {
				best = min(best, p.Trip+p.Think)
			}
		}
	}
	working := false
	for _, h := range w.processes {
		for i := range h.sites {
			p := &h.sites[i]
			limit := 4*best + 2*time.Millisecond
			if p.Stranded { // a change stops the job for a while, so a close call must not be made again and again
				limit /= 2
			}
			stranded := nodeAway && (p.Trip > limit || p.Trip < 0 && p.Stranded)
			changed, working, p.Stranded = changed || stranded != p.Stranded, working || !stranded, stranded
		}
	}
	if nodeAway && !working { // those that could work have left
		return w.strand(false)
	}
	return changed
}

// plan numbers the clients in order of region, the stranded last, and tells one process its part.
func (w *group) plan(nonce string) wire.Plan {
	plan := wire.Plan{Generation: w.generation, Missing: max(0, w.awaited-len(w.processes))}
	plan.MayGather = !slices.ContainsFunc(w.processes, func(h process) bool { return !h.mayGather })
	type place struct {
		protocol.Site
		own   bool
		first int // among its process's clients
	}
	var places []place
	for rank, h := range w.processes {
		var regions []int
		for i, p := range h.sites {
			regions, places = append(regions, p.Region), append(places, place{p, h.nonce == nonce, protocol.CountClients(h.sites[:i])})
		}
		if plan.Joined, plan.Registrations = append(plan.Joined, regions), plan.Registrations+h.registrations; h.nonce == nonce {
			plan.Rank, plan.Own = rank, make([]int, protocol.CountClients(h.sites))
		}
	}
	order := func(p place) int {
		if p.Stranded {
			return math.MaxInt
		}
		return p.Region
	}
	slices.SortStableFunc(places, func(a, b place) int { return cmp.Compare(order(a), order(b)) })
	for _, p := range places {
		plan.Engines = append(plan.Engines, plan.Clients)
		for i := range p.Clients {
			if p.own {
				plan.Own[p.first+i] = plan.Clients
			}
			if plan.Clients++; !p.Stranded {
				plan.Regions = append(plan.Regions, p.Region)
			}
		}
	}
	return plan
}
