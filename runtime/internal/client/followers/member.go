package followers

import (
	"context"
	"fmt"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/distance"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/plan"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/progress"
)

// A member is a process's place in its job's group. The group keeps its processes in order of arrival, and the first is to lead.
// A member has no clients, since its steps are transactions of the process's service. One goroutine uses it at a time.
type member struct {
	host    *engine.Host
	cfg     plan.Config
	planner *plan.Planner
	plan    plan.Plan // the last that it got
}

func newMember(h *engine.Host, f Follower) *member {
	// Whether the job starts afresh is decided when the lead is taken, so the group is always joined as by a job that resumes.
	cfg := plan.Config{
		Job: f.Name, Terms: fmt.Sprintf("a follower's input %q", f.Input), Grouped: true, Resume: true, Processes: f.Processes, OnWait: f.OnWait,
	}
	return &member{host: h, cfg: cfg, planner: plan.New(h, cfg)}
}

func (m *member) timing() distance.Timing { return m.planner.Session.Timing() }

// pace returns the time between two requests for a plan.
func (m *member) pace() time.Duration { return m.timing().RetryTimeout() / 4 }

// leads reports whether the process was first in its group when it last asked.
func (m *member) leads() bool { return m.plan.Rank == 0 }

// join returns once the group has all the processes that the job waits for. The process keeps its place until ctx ends.
func (m *member) join(ctx context.Context) error {
	err := m.outwait(ctx, func() error {
		return m.planner.Make(ctx, func(p plan.Plan) error {
			m.plan = p
			return nil
		})
	})
	m.planner.Begun.Store(err == nil)
	return err
}

// readRecord returns the newest version of the job's record, which may be tentative.
func (m *member) readRecord(ctx context.Context) (found retrolog.Version, _ error) {
	err := m.outwait(ctx, func() (err error) {
		m.planner.Session.SetRoster(0, wire.Roster{}) // a node that was away at the last plan may be needed now
		found, err = progress.ReadRecord(ctx, m.planner.Session, m.cfg.Job)
		return err
	})
	return found, err
}

// outwait calls try until it does not fail for want of servers.
func (m *member) outwait(ctx context.Context, try func() error) error {
	for {
		err := try()
		if !isOutage(err) || ctx.Err() != nil {
			return err
		}
		pause(ctx, m.pace())
	}
}

// refresh asks for the plan again. That also puts a process that has lost its place at the end of the group.
func (m *member) refresh(ctx context.Context) error {
	p, err := m.planner.Ask(ctx)
	if err == nil {
		m.plan = p
	}
	return err
}

// awaitChange returns why a process that leads is to stop. A silent coordinator is no reason, since it chooses nobody else.
func (m *member) awaitChange(ctx context.Context) error {
	restores := m.restoresBegun()
	for ctx.Err() == nil {
		pause(ctx, m.pace())
		err := m.refresh(ctx)
		switch {
		case isOutage(err):
		case err != nil:
			return err
		case !m.leads():
			return errNotFirst
		case m.restoresBegun() != restores:
			return engine.ErrRestored
		}
	}
	return context.Cause(ctx)
}

// restoresBegun counts the cluster's restores. The coordinator's own count rises both when one begins and when it ends.
func (m *member) restoresBegun() uint64 { return (m.plan.Join.Restores + 1) / 2 }

// giveWay leaves the group if it has other processes. The next refresh joins it again, behind them.
func (m *member) giveWay() {
	if len(m.plan.Joined) == 1 {
		return
	}
	m.planner.Close()
	m.cfg.Processes = 0
	m.planner = plan.New(m.host, m.cfg)
	m.planner.Begun.Store(true)
}

// leave gives up the process's place, so that the next process leads at once.
func (m *member) leave() { m.planner.Close() }
