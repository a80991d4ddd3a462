// Package plan gets a process its part in a job: which of the job's clients are its own, and where all the others are.
package plan

import (
	"context"
	"crypto/rand"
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
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/progress"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A Wait tells whom a job is waiting for.
type Wait struct {
	Joined      []string
	Missing     int
	Vacant      []string
	Coordinator bool
}

// Config describes the work that is to be planned.
type Config struct {
	// Job is its name. Only a job that is Grouped can be shared with other processes, which must have the same Terms.
	Job, Terms string
	Grouped    bool
	// These are as in runtime.Options. Strategy is its Rollback, and Quorum the larger of R and W.
	Resume                     bool
	Strategy                   protocol.Strategy
	Processes, Clients, Quorum int
	OnWait                     func(Wait)
	// Monitored says that its monitors take a registration too.
	Monitored bool
	// MayGather is as in protocol.PlanRequest.
	MayGather bool
	// Impatient work fails if the coordinator is down for long.
	Impatient bool
}

// A Plan is what one process needs to start its engines.
type Plan struct {
	wire.Plan
	// Join has what the joins of all its engines have in common.
	Join protocol.Join
	// Made is when the plan was, by the coordinator's clock. Input is as in engine.Config.
	Made, Input hlc.Time
	// First says that the work has had no plan before, and Resume that it may carry on a job in the store.
	First, Resume bool
}

// A Planner deals with the coordinator on behalf of one call of Run, DeleteJob or Restore.
type Planner struct {
	Session *quorum.Session
	// Nonce is unique to the planner. Sites tell where its clients are.
	Nonce string
	Sites []protocol.Site
	// Begun says that an engine has been registered. Think is about how long a task takes, apart from its reads.
	Begun atomic.Bool
	Think atomic.Int64

	host  *engine.Host
	cfg   Config
	terms protocol.PlanRequest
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

// NewNonce returns a string that no other process has.
func NewNonce() string { return rand.Text()[:12] }

// New returns a planner, which must be closed.
func New(h *engine.Host, cfg Config) *Planner {
	p := &Planner{host: h, cfg: cfg, Nonce: NewNonce(), Sites: sitesIn(h.Fabric.Homes(), cfg.Clients)}
	p.terms = protocol.PlanRequest{
		Job: cfg.Job, Nonce: p.Nonce, Name: engine.ProcessName(), Terms: cfg.Terms, Strategy: cfg.Strategy, Sites: p.Sites, Registrations: len(p.Sites),
		Resume: cfg.Resume || cfg.Processes > 1, Processes: max(cfg.Processes, 1), MayGather: cfg.MayGather,
	}
	if cfg.Monitored {
		p.terms.Registrations++
	}
	p.Session = h.Fabric.Connect(quorum.Config{Detours: true}, p.hear)
	return p
}

// ask sends e until the coordinator gives a final reply. The session keeps Pending replies to itself, yet they show that
// the process can hear. So until stay runs, each repeat is also sent without an ID, and hear gets the reply to that copy.
func (p *Planner) ask(ctx context.Context, e protocol.PlanRequest) (*wire.Reply, error) {
	repeat := false
	reply, err := p.Session.Ask(ctx, transport.Coordinator, func(id uint64) transport.Message {
		e := e
		p.prepare(&e)
		if repeat && p.stop == nil {
			p.Session.Link.Send(transport.Coordinator, new(e))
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
func (p *Planner) prepare(e *protocol.PlanRequest) {
	timing := p.Session.Timing()
	since := p.unanswered.Load()
	e.RoundTrip = timing.Farthest
	e.Unanswered = since != nil && time.Since(*since) > 2*timing.RetryTimeout()
	p.unanswered.CompareAndSwap(nil, new(time.Now()))
}

// Make gets a plan and passes it to prepare. It tries both again while servers are away.
func (p *Planner) Make(ctx context.Context, prepare func(Plan) error) error {
	retryTimeout, began := p.Session.Timing().RetryTimeout(), time.Now()
	waits := backoff.NewExponentialBackOff(backoff.WithInitialInterval(retryTimeout/4), backoff.WithMaxInterval(retryTimeout), backoff.WithMaxElapsedTime(0))
	return backoff.Retry(func() error {
		err := p.try(ctx, prepare)
		if errors.Is(err, wire.ErrBroken) { // the node is about to stop, and may be started again
			err = fmt.Errorf("%w: %w", kv.ErrUnavailable, err)
		}
		if !errors.Is(err, kv.ErrUnavailable) && !errors.Is(err, wire.ErrBehind) {
			return backoff.Permanent(err)
		}
		// Nodes too may refuse for want of the coordinator, so whoever failed, a job asks after it.
		if !p.established && !p.cfg.Impatient {
			waited, err := outwait(ctx, p.host, p.Session, p.cfg.OnWait)
			p.unheard = waited && err != nil
			if waited {
				began = time.Now()
			}
		}
		if p.established || p.waited != nil || time.Since(began) < 2*p.Session.Timing().Lease() {
			return err
		}
		return backoff.Permanent(err)
	}, backoff.WithContext(waits, ctx))
}

func (p *Planner) try(ctx context.Context, prepare func(Plan) error) error {
	p.Session.SetRoster(0, wire.Roster{}) // that of an earlier try may leave out a node which is needed now
	plan, err := p.Ask(ctx)
	if err != nil {
		return err
	}
	if p.established && plan.Join.Restores != p.restores {
		return engine.ErrRestored
	}
	p.restores = plan.Join.Restores
	newest, err := p.Session.Newest(ctx)
	if err != nil {
		return err
	}
	plan.Input = newest.Time
	if err := prepare(plan); err != nil {
		return err
	}
	p.established, p.terms.Resume, p.terms.Processes = true, true, 0
	return nil
}

// Ask makes one try at a plan, and leaves its Input zero.
func (p *Planner) Ask(ctx context.Context) (Plan, error) {
	ask, run := p.Session.Coordinator, p.Nonce
	if p.cfg.Grouped {
		ask, run = p.gather, p.cfg.Job
	}
	standing, err := ask(ctx)
	if err != nil {
		return Plan{}, err
	}
	p.Session.SetRoster(0, standing.Roster)
	plan := Plan{Plan: standing.Plan, Made: standing.Now, First: !p.established, Resume: p.terms.Resume}
	if !p.cfg.Grouped {
		plan.Plan = p.alone()
	}
	plan.Join = protocol.Join{
		Job: p.cfg.Job, Run: run, Process: p.Nonce, Registrations: plan.Registrations, Generation: plan.Generation, Rank: plan.Rank, Restores: standing.Restores,
	}
	return plan, nil
}

// gather joins the job's group, and returns the first plan that has all the processes that the job waits for.
func (p *Planner) gather(ctx context.Context) (*wire.Standing, error) {
	for looked := (time.Time{}); ; {
		if p.terms.Processes > 1 && time.Since(looked) > p.Session.Timing().Lease() {
			if err := p.look(ctx); err != nil {
				return nil, err
			}
			looked = time.Now()
		}
		reply, err := p.ask(ctx, p.terms)
		if err != nil {
			return nil, fmt.Errorf("the coordinator: %w", err)
		}
		p.stay(ctx)
		if reply.Standing.Plan.Missing == 0 {
			return reply.Standing, nil
		}
		p.tellWait(reply.Standing.Plan)
		select {
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case <-time.After(p.Session.Timing().RetryTimeout() / 8):
		}
	}
}

// look reads the job's record, which nobody writes until all the processes have joined. One that is there before this
// process has joined is an earlier run's. A newer one shows that the job began while it was out of touch.
// The process stops waiting for the others in that case, and also if the job has no task left.
func (p *Planner) look(ctx context.Context) error {
	record, err := progress.ReadRecord(ctx, p.Session, p.cfg.Job)
	switch {
	case err != nil:
		return err
	case record.Deleted():
		p.recorded = &hlc.Stamp{}
		return nil
	case p.recorded == nil && !p.cfg.Resume:
		return fmt.Errorf("%w: %q", wire.ErrJobExists, p.cfg.Job)
	case p.recorded == nil:
		p.recorded = &record.Stamp
	case record.Stamp.After(*p.recorded):
		p.terms.Processes = 0
		return nil
	}
	finished, err := progress.Finished(ctx, p.Session, p.cfg.Job, record.Value)
	if finished { // the job's other processes have exited, so waiting for them would never end
		p.terms.Processes = 0
	}
	return err
}

func (p *Planner) tellWait(plan wire.Plan) {
	names, wait := p.host.Fabric.Map.Regions, Wait{Missing: plan.Missing}
	for _, regions := range plan.Joined {
		var in []string
		for _, region := range regions {
			in = append(in, names[region%len(names)])
		}
		wait.Joined = append(wait.Joined, strings.Join(in, "+"))
	}
	for region, name := range names {
		if slices.Contains(p.host.Fabric.Map.Nodes, region) && !slices.Contains(slices.Concat(plan.Joined...), region) {
			wait.Vacant = append(wait.Vacant, name)
		}
	}
	if p.waited != nil && p.waited.Missing == wait.Missing && slices.Equal(p.waited.Joined, wait.Joined) {
		return
	}
	p.waited = &wait
	p.host.Log.Info("waiting for processes", "job", p.cfg.Job, "missing", wait.Missing, "joined", wait.Joined, "vacant", wait.Vacant)
	if p.cfg.OnWait != nil {
		p.cfg.OnWait(wait)
	}
}

// stay keeps the process's place in the group, however long it takes to plan. While a node is away, it also tells how
// far the process's clients are from the rest.
func (p *Planner) stay(ctx context.Context) {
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
			case <-time.After(p.Session.Timing().RetryTimeout() / 2):
			}
			e := terms
			e.Sites = p.measureSites(quorum.Set(p.away.Load()))
			if p.Begun.Load() {
				e.Processes = 0
			}
			p.prepare(&e)
			p.Session.Link.Send(transport.Coordinator, &e)
		}
	})
}

// hear takes the answers to requests that have no ID.
func (p *Planner) hear(_ transport.Addr, m transport.Message) {
	reply, ok := m.(*wire.Reply)
	if !ok {
		return
	}
	p.unanswered.Store(nil)
	if reply.Standing != nil {
		p.away.Store(reply.Standing.Roster.Unread)
	}
}

func (p *Planner) measureSites(away quorum.Set) []protocol.Site {
	sites := slices.Clone(p.Sites)
	for i := 0; away != 0 && i < len(sites); i++ {
		if trip, ok := p.host.Fabric.Trip(sites[i].Region, p.cfg.Quorum, away); ok {
			sites[i].Trip, sites[i].Think = trip, time.Duration(p.Think.Load())
		}
	}
	return sites
}

// Close gives up the process's place in its group.
func (p *Planner) Close() {
	if p.stop != nil {
		p.stop()
		p.staying.Wait()
		e := p.terms
		e.Leaving = true
		if p.unheard { // if this is not heard, the lease runs out
			p.Session.Link.Send(transport.Coordinator, &e)
		} else {
			_, _ = p.ask(context.Background(), e)
		}
	}
	p.Session.Close()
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
func (p *Planner) alone() wire.Plan {
	plan := wire.Plan{Clients: p.cfg.Clients, Registrations: p.terms.Registrations, MayGather: p.cfg.MayGather}
	for _, site := range p.Sites {
		plan.Engines = append(plan.Engines, len(plan.Own))
		for range site.Clients {
			plan.Own, plan.Regions = append(plan.Own, len(plan.Own)), append(plan.Regions, site.Region)
		}
	}
	return plan
}
