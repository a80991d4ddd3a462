package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v4"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// errReplan stops a process's clients because the job's group has changed.
var errReplan = errors.New("the job's processes have changed")

// keepsProgress reports whether the store tells which of the job's tasks are left. Only such a
// job can have a group; any other lives and dies with its process.
func (j *Job) keepsProgress() bool { return j.Name != "" && j.Repeat == 0 }

// A planner deals with the coordinator on behalf of one call of Run.
type planner struct {
	session *quorum.Session
	terms   protocol.PlanRequest
	// established says that the job has begun. From then on the planner outwaits any outage, and until then the coordinator's.
	established bool
	recorded    *hlc.Stamp // of the job's record before the process joined; zero if it had none
	restores    uint64
	waited      *Wait // as it was last told
	unheard     bool  // it stopped while the coordinator was down

	away       atomic.Uint64             // the nodes that are, as last heard
	unanswered atomic.Pointer[time.Time] // when the first request was sent that has had no answer
	stop       context.CancelFunc
	staying    sync.WaitGroup
}

func (r *run) newPlanner() *planner {
	p := &planner{
		terms: protocol.PlanRequest{
			Job: r.Name, Nonce: r.nonce, Name: processName(), Sites: r.sites, Registrations: r.registrations(), Resume: r.Resume || r.Processes > 1, Processes: max(r.Processes, 1),
			Terms: fmt.Sprintf("%d tasks, input %q, mode %s, rollback %s, R=%d, W=%d and %d predicates",
				r.Tasks, r.Input, r.Mode, r.Rollback, r.R, r.W, len(r.Predicates)),
		},
	}
	if r.refuses {
		p.terms.Terms += " that refuse"
	}
	p.session = r.fabric.Connect(quorum.Config{Detours: true}, p.hear)
	return p
}

// ask sends e until the coordinator gives a final reply. The session keeps Pending replies to itself, yet they show that
// the process can hear. So until stay runs, each repeat is also sent without an ID, and hear gets the reply to that copy.
func (p *planner) ask(ctx context.Context, e protocol.PlanRequest) (*wire.Reply, error) {
	repeat := false
	reply, err := p.session.Ask(ctx, transport.Coordinator, func(id uint64) transport.Message {
		e := e
		p.prepare(&e)
		if repeat && p.stop == nil {
			p.session.Link.Send(transport.Coordinator, new(e))
		}
		repeat, e.ID = true, id
		return &e
	})
	if reply != nil {
		p.unanswered.Store(nil)
	}
	return reply, err
}

// prepare fills in what e tells of the link to the coordinator, and notes that an answer is due.
func (p *planner) prepare(e *protocol.PlanRequest) {
	timing := p.session.Timing()
	since := p.unanswered.Load()
	e.RoundTrip = timing.Farthest
	e.Unanswered = since != nil && time.Since(*since) > 2*timing.Patience()
	p.unanswered.CompareAndSwap(nil, new(time.Now()))
}

// plan readies r to start its clients.
func (p *planner) plan(ctx context.Context, r *run) error {
	patience, began := p.session.Timing().Patience(), time.Now()
	waits := backoff.NewExponentialBackOff(backoff.WithInitialInterval(patience/4), backoff.WithMaxInterval(patience), backoff.WithMaxElapsedTime(0))
	return backoff.Retry(func() error {
		err := p.tryPlan(ctx, r)
		if errors.Is(err, wire.ErrBroken) { // the node is about to stop, and may be started again
			err = fmt.Errorf("%w: %w", kv.ErrUnavailable, err)
		}
		if !errors.Is(err, kv.ErrUnavailable) && !errors.Is(err, wire.ErrBehind) {
			return backoff.Permanent(err)
		}
		// Nodes too may refuse for want of the coordinator, so whoever failed, a job asks after it.
		if !p.established && r.restoring == nil {
			waited, err := r.host.outwait(ctx, p.session, r.OnWait)
			if p.unheard = waited && err != nil; waited {
				began = time.Now()
			}
		}
		if p.established || p.waited != nil || time.Since(began) < 2*p.session.Timing().Lease() {
			return err
		}
		return backoff.Permanent(err)
	}, backoff.WithContext(waits, ctx))
}

func (p *planner) tryPlan(ctx context.Context, r *run) (err error) {
	p.session.SetRoster(0, wire.Roster{}) // that of an earlier try may leave out a node which is needed now
	var standing *wire.Standing
	if !r.keepsProgress() {
		if standing, err = p.session.Coordinator(ctx); err != nil {
			return err
		}
		r.plan = r.alone()
	} else if standing, err = p.gather(ctx, r); err != nil {
		return err
	} else {
		r.plan = standing.Plan
	}
	if p.established && standing.Restores != p.restores {
		return ErrRestored
	}
	p.restores, r.restores, r.planned = standing.Restores, standing.Restores, standing.Now
	p.session.SetRoster(0, standing.Roster)

	newest, err := p.session.Newest(ctx)
	if r.input = newest.Time; err == nil {
		err = r.place()
	}
	if err == nil && r.Name != "" {
		err = r.claimName(ctx, p.session, p.established, p.terms.Resume)
	}
	if err == nil {
		p.established, p.terms.Resume, p.terms.Processes = true, true, 0
	}
	return err
}

// gather joins the job's group, and returns the first plan that has all the processes that the job waits for.
func (p *planner) gather(ctx context.Context, r *run) (*wire.Standing, error) {
	for looked := (time.Time{}); ; {
		if p.terms.Processes > 1 && time.Since(looked) > p.session.Timing().Lease() {
			if err := p.look(ctx, r); err != nil {
				return nil, err
			}
			looked = time.Now()
		}
		reply, err := p.ask(ctx, p.terms)
		if err != nil {
			return nil, fmt.Errorf("the coordinator: %w", err)
		}
		if p.stay(ctx, r); reply.Standing.Plan.Missing == 0 {
			return reply.Standing, nil
		}
		p.tellWait(r, reply.Standing.Plan)
		select {
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case <-time.After(p.session.Timing().Patience() / 8):
		}
	}
}

// look reads the job's record, which nobody writes until all the processes have joined. One that is there before this
// process has joined is an earlier run's. A newer one shows that the job began while it was out of touch.
func (p *planner) look(ctx context.Context, r *run) error {
	switch record, err := r.readRecord(ctx, p.session); {
	case err != nil:
		return err
	case record.Deleted():
		p.recorded = &hlc.Stamp{}
	case p.recorded == nil && !r.Resume:
		return fmt.Errorf("%w: %q", wire.ErrJobExists, r.Name)
	case p.recorded == nil:
		p.recorded = &record.Stamp
	case record.Stamp.After(*p.recorded):
		p.terms.Processes = 0
	}
	return nil
}

func (p *planner) tellWait(r *run, plan wire.Plan) {
	names, wait := r.fabric.Map.Regions, Wait{Missing: plan.Missing}
	for _, regions := range plan.Joined {
		var in []string
		for _, region := range regions {
			in = append(in, names[region%len(names)])
		}
		wait.Joined = append(wait.Joined, strings.Join(in, "+"))
	}
	for region, name := range names {
		if slices.Contains(r.fabric.Map.Nodes, region) && !slices.Contains(slices.Concat(plan.Joined...), region) {
			wait.Vacant = append(wait.Vacant, name)
		}
	}
	if p.waited != nil && p.waited.Missing == wait.Missing && slices.Equal(p.waited.Joined, wait.Joined) {
		return
	}
	p.waited = &wait
	r.host.Log.Info("waiting for processes", "job", r.Name, "missing", wait.Missing, "joined", wait.Joined, "vacant", wait.Vacant)
	if r.OnWait != nil {
		r.OnWait(wait)
	}
}

// stay keeps the process's place in the group, however long it takes to plan. While a node is away, it also tells how
// far the process's clients are from the rest.
func (p *planner) stay(ctx context.Context, r *run) {
	if p.stop != nil {
		return
	}
	ctx, p.stop = context.WithCancel(ctx)
	terms := p.terms
	terms.Resume, terms.Staying = true, true
	p.staying.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-time.After(p.session.Timing().Patience() / 2):
			}
			e := terms
			e.Sites = r.measureSites(quorum.Set(p.away.Load()))
			if r.begun.Load() {
				e.Processes = 0
			}
			p.prepare(&e)
			p.session.Link.Send(transport.Coordinator, &e)
		}
	})
}

// hear takes the answers to requests that have no ID.
func (p *planner) hear(_ transport.Addr, m transport.Message) {
	reply, ok := m.(*wire.Reply)
	if !ok {
		return
	}
	p.unanswered.Store(nil)
	if reply.Standing != nil {
		p.away.Store(reply.Standing.Roster.Unread)
	}
}

func (r *run) measureSites(away quorum.Set) []protocol.Site {
	sites := slices.Clone(r.sites)
	for i := 0; away != 0 && i < len(sites); i++ {
		if trip, ok := r.fabric.Trip(sites[i].Region, max(r.R, r.W), away); ok {
			sites[i].Trip, sites[i].Think = trip, time.Duration(r.think.Load())
		}
	}
	return sites
}

func (p *planner) close() {
	if p.stop != nil {
		p.stop()
		p.staying.Wait()
		e := p.terms
		if e.Leaving = true; p.unheard { // if this is not heard, the lease runs out
			p.session.Link.Send(transport.Coordinator, &e)
		} else {
			_, _ = p.ask(context.Background(), e)
		}
	}
	p.session.Close()
}

// sitesIn spreads clients over regions, in blocks.
func sitesIn(regions []int, clients int) (sites []protocol.Site) {
	for i := range clients {
		if region := regions[i*len(regions)/clients]; len(sites) == 0 || sites[len(sites)-1].Region != region {
			sites = append(sites, protocol.Site{Region: region, Trip: -1})
		}
		sites[len(sites)-1].Clients++
	}
	return sites
}

// alone returns the plan of a job that has only this process.
func (r *run) alone() wire.Plan {
	plan := wire.Plan{Clients: r.Clients, Registrations: r.registrations()}
	for _, site := range r.sites {
		for range site.Clients {
			plan.Own, plan.Regions = append(plan.Own, len(plan.Own)), append(plan.Regions, site.Region)
		}
	}
	return plan
}
