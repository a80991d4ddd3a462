package sim

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A scenario is all that a seed decides.
type scenario struct {
	Store kv.Config
	Jobs  []jobPlan
	// Services are processes that run transactions. Scans has some of those and of the tasks scan.
	Services []servicePlan
	Scans    bool
	// Counts has some add to counters, and a few read, scan, set or delete those.
	Counts bool
	// Books has most contend for one counter as for a seat: they scan for it, and then add to it or delete it.
	Books bool
	// Keys is how many the jobs share, and Writers has the kv clients that share a few more with them.
	Keys    int
	Writers []writerPlan
	// Unreliable is the share of messages that are lost, repeated or overtaken.
	Unreliable float64
	Faults     []fault
	Calm       bool // as in workload
	// Blocks has some attempts stand still for seconds between their reads and their writes.
	Blocks bool
	// Queues is for how long the users in queue_test.go are at work, if at all.
	Queues time.Duration
	// Followers keep keys of their own up to date with the keys of the other users.
	Followers []followerPlan
	// Graph, if not nil, is the stored graph that one of those follows.
	Graph *graphPlan
	// Strands has the cluster lose its last whole replica once it is at rest, and an operator recover it.
	Strands bool
	// Span is about how long the jobs would take if nothing went wrong.
	Span time.Duration
	// tamper, if it returns true, decides a message's fate.
	tamper func(from, to transport.Addr, m transport.Message) ([]time.Duration, bool)
}

type jobPlan struct {
	Options runtime.Options
	Tasks   int
	// Helpers is how many more processes begin with the job.
	Helpers      int
	Start, Think time.Duration // Think is the longest that a task takes
	// Unnamed jobs keep no progress. Abandoned ones are not started again once their process is gone.
	Unnamed, Abandoned bool
	Checks             checking
	Movable            bool
	// Gathers has those first processes wait for each other. The processes of a Local job are each in one region.
	Gathers, Local bool
}

type servicePlan struct {
	// Its transactions are shared among Callers. The first Sessions of those do not wait for one before the next.
	Transactions, Callers, Sessions int
	Start, Think, Pause             time.Duration
	Checks                          checking
	Rests                           bool // it is once idle for long enough to leave
}

type writerPlan struct {
	Client  kv.ClientConfig
	Writes  int
	Pause   time.Duration // the longest between two
	Hasty   bool          // it closes after its last, and does not wait for the faults to heal
	Imports bool          // its writes are imports
	// Dies, if it is not empty, has its host die while it sends its last write. That reaches only these nodes.
	Dies quorum.Set
}

func oneOf[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func upTo(r *rand.Rand, d time.Duration) time.Duration { return time.Duration(r.Int64N(int64(d) + 1)) }

func newScenario(r *rand.Rand) scenario {
	s := scenario{Store: newStore(r), Keys: oneOf(r, 4, 12, 40, 40), Unreliable: oneOf(r, 0, 0, 0.02), Calm: r.IntN(3) == 0}
	faults := oneOf(r, 0, 1, 2, 3, 4, 6, 8)
	trips := 6*s.Store.Network.RoundTrip[0][2] + 10*s.Store.Network.Jitter + 40*time.Millisecond
	think := oneOf(r, 0, trips/4)
	if faults > 0 { // some jobs must outlast a lease
		think = oneOf(r, trips/4, min(2*trips, 1500*time.Millisecond))
	}
	predicates := r.IntN(5) < 2
	for i := range oneOf(r, 1, 1, 2, 2, 3) {
		job := newJobPlan(r, s.Store.Replicas)
		job.Think = oneOf(r, think, think, think/8)
		if predicates {
			job.Checks = oneOf(r, unguarded, guarded, guarded, refusing)
		}
		if faults > 0 && !job.Unnamed {
			job.Helpers = oneOf(r, 0, 0, 1, 2)
			job.Gathers = !job.Abandoned && r.IntN(2) == 0
		}
		job.Start = time.Duration(i) * upTo(r, trips)
		s.Span = max(s.Span, job.Start+trips+job.Think*time.Duration(job.Tasks/job.Options.Clients)/2)
		s.Jobs = append(s.Jobs, job)
	}
	for range oneOf(r, 0, 0, 1, 2) {
		n := s.Store.Replicas
		s.Writers = append(s.Writers, writerPlan{
			Client: kv.ClientConfig{Region: r.IntN(s.Store.Network.Regions()), R: oneOf(r, 1, n/2+1), W: oneOf(r, 1, n/2+1, n/2+1, n)},
			Writes: 4 + r.IntN(12), Pause: s.Span / 4, Hasty: r.IntN(2) == 0, Imports: r.IntN(4) == 0,
			Dies: oneOf(r, 0, quorum.Set(r.IntN(1<<s.Store.Nodes))),
		})
	}
	for range faults {
		s.Faults = append(s.Faults, newFaults(r, &s)...)
	}
	s.Scans, s.Strands = r.IntN(2) == 0, r.IntN(10) == 0
	for range oneOf(r, 0, 1, 1, 2) {
		callers, checks := 1+r.IntN(4), unguarded
		if predicates {
			checks = oneOf(r, unguarded, refusing, refusing)
		}
		s.Services = append(s.Services, servicePlan{
			Transactions: 8 + r.IntN(16), Callers: callers, Sessions: r.IntN(callers + 1), Checks: checks,
			Start: upTo(r, trips), Think: oneOf(r, 0, think/8), Pause: oneOf(r, 0, s.Span/8, s.Span/3), Rests: r.IntN(16) == 0,
		})
	}
	if r.IntN(6) == 0 { // the servers are left alone, so that one process's trouble can be told from another's
		for i := range s.Faults {
			s.Faults[i].Kind = oneOf(r, processFaults...)
		}
	}
	s.Counts = r.IntN(2) == 0
	for i := range s.Jobs {
		s.Jobs[i].Movable = r.IntN(3) > 0
		if s.Jobs[i].Movable && r.IntN(3) == 0 { // quick tasks are fetched for together, and stay in one engine
			s.Jobs[i].Think /= 1000
		}
	}
	if s.Jobs[0].Options.Mode == runtime.Sequential && r.IntN(4) == 0 { // alone, its locks must keep its tasks apart
		s.Jobs[0].Checks, s.Jobs[0].Helpers, s.Jobs[0].Options.Rollback = unguarded, 0, runtime.Selective
		s.Jobs, s.Services, s.Writers, s.Faults, s.Scans, s.Counts = s.Jobs[:1], nil, nil, nil, false, false
	} else if len(s.Faults) > 0 && s.Store.Replicas >= 3 && r.IntN(12) == 0 { // the first host is lost at a busy time, from a cluster that can afford it
		s.Store.Window, s.Store.WindowBytes = 0, 0
		s.Faults[0] = fault{Kind: loseHost, Cue: firstWrite, After: upTo(r, s.Span/4), Lasts: 2*time.Second + upTo(r, 4*time.Second)}
	}
	s.Books = s.Scans && s.Counts && r.IntN(3) == 0
	s.Blocks = r.IntN(4) == 0
	for i := range s.Jobs {
		o := &s.Jobs[i].Options
		o.NoAdapt, o.Clients = r.IntN(4) == 0, oneOf(r, 1, 1, 3)*o.Clients // several workers to an engine
	}
	if s.Store.Window > 0 || r.IntN(4) == 0 {
		s.Queues = oneOf(r, s.Span, s.Span+5*time.Second)
	}
	if s.Store.Window > 0 && len(s.Faults) > 0 && r.IntN(3) == 0 { // some deletions expire before this heals
		s.Faults[0].Kind = oneOf(r, killNode, stopNode, partition, stallClients, revertDisk)
		s.Faults[0].Lasts = 14*time.Second + upTo(r, 10*time.Second)
	}
	if len(s.Faults)+len(s.Services) > 0 && r.IntN(3) == 0 {
		s.Followers = append(s.Followers, followerPlan{Name: "mirror", Processes: 1 + r.IntN(3), Start: upTo(r, trips), Local: r.IntN(3) > 0})
	}
	if len(s.Faults)+len(s.Services) > 0 && r.IntN(4) == 1 {
		s.Graph = newGraphPlan(r, s.Span)
		s.Followers = append(s.Followers, followerPlan{Name: graphJob, Processes: 1 + r.IntN(3), Start: upTo(r, trips), Local: r.IntN(3) > 0})
	}
	return s
}

func newStore(r *rand.Rand) kv.Config {
	c := kv.Config{
		Nodes:       oneOf(r, 2, 3, 3, 3, 3, 5),
		Network:     oneOf(r, kv.Network{}, kv.Regional(), kv.Global(), kv.Global(), newNetwork(r), newNetwork(r)),
		Seed:        r.Uint64(),
		Window:      oneOf(r, 0, 0, 500*time.Millisecond),
		WindowBytes: oneOf[int64](r, 0, 0, 8<<10),
		NoSync:      true,
	}
	c.Replicas = oneOf(r, min(3, c.Nodes), min(3, c.Nodes), min(3, c.Nodes), 1+r.IntN(c.Nodes))
	c.Network.Jitter = oneOf(r, 100*time.Microsecond, time.Millisecond, 20*time.Millisecond)
	c.Network.Skew = oneOf(r, 0, 5*time.Millisecond, 300*time.Millisecond)
	return c
}

// newNetwork returns three to five regions at random distances, which need obey no triangle inequality.
func newNetwork(r *rand.Rand) kv.Network {
	longest, roundTrip := oneOf(r, 300*time.Millisecond, 300*time.Millisecond, time.Second), make([][]time.Duration, 3+r.IntN(3))
	for from := range roundTrip {
		roundTrip[from] = make([]time.Duration, len(roundTrip))
		for to := range from {
			roundTrip[from][to] = longest/8 + upTo(r, longest*7/8)
			roundTrip[to][from] = roundTrip[from][to]
		}
	}
	network, err := kv.NewNetwork(roundTrip)
	if err != nil {
		panic(err)
	}
	return network
}

func newJobPlan(r *rand.Rand, n int) jobPlan {
	o := runtime.Options{
		Mode:            oneOf(r, runtime.Optimistic, runtime.Optimistic, runtime.Optimistic, runtime.Locked, runtime.Sequential),
		Rollback:        runtime.Selective,
		CheckpointEvery: oneOf(r, 100*time.Millisecond, 400*time.Millisecond),
		Clients:         2 + r.IntN(4),
		R:               oneOf(r, 1, 1, 1, 1+r.IntN(n)),
		W:               oneOf(r, 1, 1, 1, 1+r.IntN(n)),
		Seed:            r.Uint64(),
	}
	if r.IntN(5) == 0 {
		o.Rollback = oneOf(r, runtime.Global, runtime.Checkpoint, runtime.Restart)
	}
	if o.Mode == runtime.Sequential {
		o.W = oneOf(r, n, n/2+1)
		o.R = n + 1 - o.W
	}
	return jobPlan{Options: o, Tasks: 12 + r.IntN(28), Unnamed: r.IntN(6) == 0, Abandoned: r.IntN(3) == 0, Local: r.IntN(3) == 0}
}

// newFaults returns one fault, or several that begin together and end apart.
func newFaults(r *rand.Rand, s *scenario) []fault {
	long := r.IntN(3) > 0 // long enough for a node or a client to be given up
	lasts := func() time.Duration {
		if long {
			return 2*time.Second + upTo(r, 6*time.Second)
		}
		return upTo(r, min(s.Span, time.Second))
	}
	f := fault{Kind: oneOf(r, faultKinds...), After: upTo(r, oneOf(r, s.Span/3, s.Span/2, s.Span, s.Span+10*time.Second)), Lasts: lasts(), Victim: r.IntN(60)}
	if len(s.Faults) > 0 && r.IntN(3) == 0 {
		f.Cue, f.After = oneOf(r, nodeReturns, verdictInFlight, epochEnds), oneOf(r, 0, upTo(r, s.Store.Network.RoundTrip[0][2]))
	} else if slices.ContainsFunc(s.Faults, fault.movesKeys) && r.IntN(2) == 0 {
		f.Cue, f.After = keysMove, upTo(r, 8*s.Store.Network.RoundTrip[0][2]+200*time.Millisecond)
	}
	if slices.ContainsFunc(s.Faults, fault.keepsSnapshot) && r.IntN(2) == 0 {
		f.Kind = oneOf(r, f.Kind, loseDisk, oneOf(r, addNode, removeNode, replaceNode))
		f.Cue, f.After = snapshotKept, upTo(r, 6*s.Store.Network.RoundTrip[0][2]+200*time.Millisecond)
	}
	if f.Kind != cutLink && f.Kind != stallLink && f.Kind != forsake {
		return []fault{f}
	}
	ends := []end{{transport.RoleCoordinator, 0}}
	for i := range s.Store.Nodes {
		ends = append(ends, end{transport.RoleNode, i})
	}
	regions := s.Store.Network.Regions()
	for region := range regions {
		ends = append(ends, end{transport.RoleClient, region})
	}
	// The links share one end. Their others are one at random, or half of all, or those of a region.
	hub, inwards, lone := oneOf(r, ends[0], oneOf(r, ends...)), r.IntN(4) == 0, oneOf(r, ends[1:]...)
	inRegion := func(e end) bool { return e != hub && e.Number%regions == lone.Number%regions }
	picks := oneOf(r, func(e end) bool { return e == lone }, func(end) bool { return r.IntN(2) == 0 }, inRegion)
	if f.Kind == forsake {
		hub, inwards, picks, long = ends[0], false, inRegion, true
		if f.Cue, f.After = firstWrite, upTo(r, s.Span/4); r.IntN(3) > 0 {
			f.Cue, f.After, f.Victim = undecidedRead, 0, lone.Number%regions
		}
	}
	var faults []fault
	for _, e := range ends {
		if f.From, f.To, f.Lasts = hub, e, lasts(); inwards {
			f.From, f.To = f.To, f.From
		}
		if f.Kind == forsake && e.Role == transport.RoleClient && len(faults) > 0 {
			f.Lasts = faults[0].Lasts + upTo(r, 2*time.Second) // the node returns first
		}
		if picks(e) {
			faults = append(faults, f)
		}
	}
	return faults
}
