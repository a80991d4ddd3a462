package coordinator

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"go.opentelemetry.io/otel/metric"

	"github.com/mulligan-kv/mulligan/internal/store/distance"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/runtime/internal/journal"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A Server is the shell around a coordinator.
type Server struct {
	fabric    *quorum.Fabric
	link      transport.Link
	meter     *distance.Meter
	journal   *journal.Journal
	telemetry Telemetry
	gauges    metric.Registration
	rollbacks metric.Int64Counter
	listings  chan struct{} // one for each that is being answered

	mu     sync.Mutex
	core   *coordinator
	recall *recall // while it lasts, the core hears nothing

	failed           func(error) // called if it cannot go on
	failure          error       // the loop's own, until it has ended
	wake, stopping   chan struct{}
	running, listing sync.WaitGroup
}

// Start carries on from j, which it takes over, or if that is empty from what the nodes recall. It calls failed if it cannot go on.
func Start(fabric *quorum.Fabric, j *journal.Journal, telemetry Telemetry, failed func(error)) (*Server, error) {
	from, unfinished, err := j.Load()
	if err != nil {
		return nil, errors.Join(err, j.Close())
	}
	s := &Server{
		fabric:    fabric,
		link:      fabric.Net.Listen(transport.Coordinator),
		meter:     fabric.Meter(fabric.Home()),
		journal:   j,
		listings:  make(chan struct{}, 4),
		telemetry: telemetry,
		failed:    failed,
		wake:      make(chan struct{}, 1),
		stopping:  make(chan struct{}),
	}
	s.core = newCoordinator(fabric.Founding(), fabric.Replicas, from, unfinished, time.Now())
	s.recall = &recall{founding: fabric.Founding(), replicas: fabric.Replicas, loaded: recovery{from, unfinished}, began: time.Now()}
	if s.gauges, err = s.gauge(); err != nil {
		s.link.Close()
		return nil, errors.Join(err, j.Close())
	}
	s.link.Serve(func(from transport.Addr, m transport.Message) {
		switch m := m.(type) {
		case *wire.Ping: // at once, or it would measure the journal
			s.link.Send(from, (*wire.Pong)(m))
		case *protocol.ListRollbacks:
			s.list(from, m)
		case *wire.Detour: // likewise
			s.forward(from, m)
			s.receive(from, m)
		case *wire.Busy:
			s.mu.Lock()
			s.core.onBusy(int(from.ID), s.now())
			s.mu.Unlock()
		case *wire.Status:
			if m.Checkup {
				s.link.Send(from, &wire.Reply{ID: m.ID, Standing: s.checkup()})
			} else {
				s.receive(from, m)
			}
		default:
			s.receive(from, m)
		}
	})
	s.running.Go(s.loop)
	return s, nil
}

// receive hands m to the core, or to the recall while that lasts.
func (s *Server) receive(from transport.Addr, m transport.Message) {
	s.mu.Lock()
	if s.recall == nil {
		s.core.receive(from, m, s.now())
	} else if answer, ok := m.(*wire.Recollection); ok {
		s.recall.hear(int(from.ID), answer)
	} else if from.Role == transport.RoleNode { // it may be one that only the memos tell of
		s.link.Send(from, new(s.recall.question))
	}
	s.mu.Unlock()
	signal(s.wake)
}

// forward passes a detour on from one of its ends to the other.
func (s *Server) forward(from transport.Addr, d *wire.Detour) {
	switch node := transport.Node(d.Node); from {
	case d.Client:
		s.link.Send(node, d)
	case node:
		s.link.Send(d.Client, d)
	}
}

// checkup returns the coordinator's standing and health, which may be ahead of the journal.
func (s *Server) checkup() *wire.Standing {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.now()
	if s.recall != nil {
		return &wire.Standing{Behind: true, Health: wire.Health{Holdups: s.recall.holdups(now)}}
	}
	standing := s.core.census(now)
	standing.Health = s.core.checkup(now)
	standing.Health.Warnings = append(standing.Health.Warnings, s.journal.Troubles()...)
	return standing
}

// now returns the steady time, and keeps the core's time of day right. The caller holds s.mu.
func (s *Server) now() time.Time {
	now := time.Now()
	s.core.setSkew(s.link.Now().Round(0).Sub(now.Round(0)))
	return now
}

// loop ticks when there is news, but no more often than the pace, so that
// violations which come close together share a rollback and an fsync.
func (s *Server) loop() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		began := time.Now()
		clients, timing, err := s.step()
		if err != nil {
			s.failure = fmt.Errorf("the coordinator has stopped: %w", err)
			s.failed(s.failure)
			return
		}
		time.Sleep(timing.Pace(clients) - time.Since(began))
		timer.Reset(timing.RetryTimeout() / 4)
		select {
		case <-s.stopping:
			return
		case <-s.journal.Deposed():
			s.failure = fmt.Errorf("the coordinator has stopped: %w", journal.ErrDeposed)
			s.failed(s.failure)
			return
		case <-s.wake:
		case <-timer.C:
		}
	}
}

func (s *Server) step() (clients int, timing distance.Timing, err error) {
	s.mu.Lock()
	if s.recall != nil {
		defer s.mu.Unlock()
		return 0, s.meter.Survey().Timing, s.stepRecall()
	}
	s.core.survey = s.meter.Survey()
	out := s.core.tick(s.now())
	if clients, timing = len(s.core.clients), s.core.timing; s.core.recovered() {
		s.fabric.Learn(s.core.ring.Membership)
	}
	s.mu.Unlock()

	s.tell(&out)
	if out.state != nil {
		if err := s.journal.Write(*out.state, append(out.decided, out.finished...)); err != nil {
			return 0, timing, err
		}
	}
	if out.overtaken != nil {
		return 0, timing, out.overtaken
	}
	s.mu.Lock()
	s.core.written(s.now())
	s.mu.Unlock()
	for _, m := range out.messages {
		s.link.Send(m.to, m.msg)
	}
	return clients, timing, nil
}

// stepRecall needs s.mu.
func (s *Server) stepRecall() error {
	r, now, timing := s.recall, time.Now(), s.meter.Survey().Timing
	asked := r.question
	awaited, found, err := r.step(now, timing.Lease())
	if awaited != 0 {
		if r.question.Epoch != asked.Epoch || (r.question.Lagging != nil) != (asked.Lagging != nil) || now.Sub(r.asked) >= timing.RetryTimeout()/4 {
			r.asked = now
			for node := range awaited.All() {
				s.link.Send(transport.Node(node), new(r.question))
			}
		}
		r.awaited = awaited
		if now.Sub(r.began) > timing.Lease() && awaited != r.logged {
			r.logged = awaited
			s.telemetry.Log.Warn("waiting to hear what the nodes have", "journal_empty", r.rebuilds(), "nodes", slices.Collect(awaited.All()))
		}
		return nil
	}
	if errors.Is(err, ErrJournalBehind) { // unless this one has been deposed meanwhile
		err = cmp.Or(s.journal.Write(found.state, nil), err)
	} else if err == nil && r.rebuilds() && found.state.Epoch != 0 {
		err = s.journal.Write(found.state, found.unfinished)
		s.telemetry.Log.Warn("the journal was lost, and has been rebuilt from the nodes", "horizon", found.state.Horizon.String())
	}
	if err == nil {
		s.core, s.recall = newCoordinator(r.founding, r.replicas, found.state, found.unfinished, now), nil
		s.core.place = wire.Place{Host: s.fabric.Host, Region: s.fabric.Home()}
		signal(s.wake)
	}
	return err
}

// AwaitRecovery returns once the store shows only what is committed.
func (s *Server) AwaitRecovery(ctx context.Context) error {
	for began := time.Now(); ctx.Err() == nil; time.Sleep(s.meter.Survey().Pace(0)) {
		s.mu.Lock()
		recovered := s.core.ready() && !s.core.marks.Settled.Before(s.core.tentative)
		pooling := s.core.pooling()
		s.mu.Unlock()
		switch {
		case recovered:
			return nil
		case pooling: // which takes as long as the store is large
			began = time.Now()
		case time.Since(began) > time.Minute:
			return errors.New("the nodes have not undone what was left open")
		}
	}
	return context.Cause(ctx)
}

// list answers in the background, since reading the journal must not hold up the handler.
func (s *Server) list(to transport.Addr, q *protocol.ListRollbacks) {
	select {
	case s.listings <- struct{}{}:
		s.listing.Go(func() {
			s.link.Send(to, s.page(q))
			<-s.listings
		})
	default:
		s.link.Send(to, &wire.Reply{ID: q.ID, Pending: true}) // it will ask again
	}
}

func (s *Server) page(q *protocol.ListRollbacks) *wire.Reply {
	const maxBytes = 1 << 20
	page, size := &wire.Reply{ID: q.ID}, 0
	for r, err := range s.journal.Rollbacks(q.From) {
		if page.More = size >= maxBytes; page.More {
			break
		}
		var data []byte
		if err == nil {
			data, err = wire.MarshalCBOR(r)
		}
		if err != nil {
			return &wire.Reply{ID: q.ID, Refusal: wire.Refuse(err)}
		}
		page.Rollbacks, page.Next, size = append(page.Rollbacks, data), r.ID+1, size+len(data)
	}
	return page
}

func (s *Server) stop() {
	close(s.stopping)
	s.running.Wait()
	s.link.Close()
	s.listing.Wait()
	_ = s.gauges.Unregister() // at worst the last readings stay
}

// Kill stops the server where it is, as a crash would.
func (s *Server) Kill() error {
	s.stop()
	return s.journal.Close()
}

// Close stops it in good order, and returns why it had failed if it had.
func (s *Server) Close() error {
	if s.stop(); s.failure == nil && s.recall == nil {
		_, _, s.failure = s.step() // the last clients may have left since the last tick
	}
	return errors.Join(s.failure, s.journal.Close())
}

// signal wakes whoever waits on c, now or next.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
