// Package followers runs followers: standing jobs that keep keys of their own up to date with other keys.
//
// It promises that the steps which a lead commits are a prefix of those that it sent, and that no step commits once the job's
// record has been changed by another lead, a restore or a deletion. That rests on transactions alone (see record.go). The
// coordinator's group only chooses which process tries to lead, so a wrong choice costs nothing but time.
package followers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/local"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/plan"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/progress"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/sessions"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
)

// ErrDeposed is runtime.ErrDeposed.
var ErrDeposed = errors.New("this process no longer leads the job")

// A Follower is a runtime.Follower.
type Follower struct {
	Name, Input       string
	Prefixes, Sources []string
	Resume            bool
	Processes         int
	OnWait            func(plan.Wait)
	Lead              func(context.Context, *Lead) error
}

// Check returns an error unless f can be run.
func (f *Follower) Check() error {
	switch {
	case f.Name == "":
		return fmt.Errorf("%w: a follower needs a Name", kv.ErrConfig)
	case f.Lead == nil:
		return fmt.Errorf("%w: a follower needs a Lead function", kv.ErrConfig)
	case f.Processes < 0:
		return fmt.Errorf("%w: a follower cannot wait for %d processes", kv.ErrConfig, f.Processes)
	}
	return cmp.Or(progress.CheckName(f.Name), progress.CheckPrefixes(f.Prefixes), progress.CheckPrefixes(f.Sources))
}

// A run is one call of Follow.
type run struct {
	Follower
	host    *engine.Host
	service *sessions.Service
	site    *local.Site
	member  *member
	claim   claim
}

// Run is runtime.Cluster.Follow, for a follower that has passed its Check.
func Run(ctx context.Context, h *engine.Host, service *sessions.Service, f Follower) error {
	r := &run{Follower: f, host: h, service: service, site: h.Sites.In(h.Home), member: newMember(h, f)}
	defer r.member.leave()
	err := r.follow(ctx)
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// follow joins the job, and then stands by and leads in turn.
func (r *run) follow(ctx context.Context) error {
	if err := r.member.join(ctx); err != nil {
		return err
	}
	found, err := r.member.readRecord(ctx)
	if err != nil {
		return err
	}
	r.claim = claim{
		job: r.Name, record: progress.NewFollowerRecord(r.Input, r.Prefixes, r.Sources),
		joined: found.Stamp, afresh: !r.Resume && r.member.leads(),
	}
	limit := r.member.timing().Forbearance()
	gauge, err := r.host.Metrics.GaugeLag(r.Name, func(ctx context.Context) (time.Duration, bool) { return r.measureLag(ctx, limit) })
	if err != nil {
		return err
	}
	defer gauge.Unregister() //nolint:errcheck // there is nothing to do about it
	for {
		if err := r.standBy(ctx); err != nil {
			return err
		}
		err := r.lead(ctx)
		lost, wasLost := err.(*loss) //nolint:errorlint // one that is wrapped is another follower's
		if !wasLost || ctx.Err() != nil {
			return err
		}
		r.host.Log.Info("lost the lead", "job", r.Name, "cause", lost.cause)
		if lost.givesWay() {
			r.member.giveWay()
		}
		pause(ctx, r.member.pace())
	}
}

// standBy returns nil once the group has this process first.
func (r *run) standBy(ctx context.Context) error {
	for ctx.Err() == nil {
		err := r.member.refresh(ctx)
		if err == nil && r.member.leads() {
			return nil
		}
		if errors.Is(err, wire.ErrOtherJob) {
			err = r.checkDisplaced(ctx)
		}
		if err != nil && !isOutage(err) {
			return err
		}
		pause(ctx, r.member.pace())
	}
	return context.Cause(ctx)
}

// checkDisplaced is for a process whose group a deletion or another job has taken while the process was out of touch. It returns
// the error for what the job's record shows of that, or nil while the record is unchanged, since the other may yet give up.
func (r *run) checkDisplaced(ctx context.Context) error {
	found, err := r.member.readRecord(ctx)
	if err == nil {
		err = r.claim.checkNotDeleted(found)
	}
	if err != nil || found.Deleted() {
		return err
	}
	resuming := r.claim
	resuming.afresh = false
	_, err = resuming.checkResumes(found.Value)
	return err
}

// lead takes the lead and calls the follower's function. It returns a *loss if Follow is to go on.
func (r *run) lead(caller context.Context) error {
	ctx, end := context.WithCancelCause(caller)
	l := &Lead{job: r.Name, term: plan.NewNonce(), site: r.site, session: r.service.NewSession(r.host.Home), ctx: ctx, end: end}
	var watching sync.WaitGroup
	defer func() { // also after a panic
		end(&loss{errReturned})
		l.awaitSteps()
		watching.Wait()
	}()
	period := r.member.timing().RetryTimeout()
	watching.Go(func() { end(&loss{r.member.awaitChange(ctx)}) })
	if err := l.take(r.claim); err != nil {
		l.fail(err)
		return context.Cause(ctx)
	}
	r.claim.afresh = false
	r.host.Log.Info("took the lead", "job", r.Name, "fresh", l.fresh)
	watching.Go(func() { l.watchRecord(period) })

	err := r.Lead(ctx, l)
	if err == nil {
		l.awaitSteps()
	}
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case isOutage(err) || errors.Is(err, ErrDeposed) || errors.Is(err, sessions.ErrInDoubt):
		return &loss{err}
	}
	return err
}

// measureLag returns the job's lag, and false if the job has no record or no replica answers within limit.
func (r *run) measureLag(ctx context.Context, limit time.Duration) (time.Duration, bool) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	view, err := r.site.Open(ctx, local.Options{})
	if err != nil {
		return 0, false
	}
	record, err := progress.ViewRecord(ctx, view, r.Name)
	if err != nil || record.Following == nil {
		return 0, false
	}
	lag, err := record.Following.Lag(ctx, r.site)
	return lag, err == nil
}

// The causes of a loss that are no fault of the process.
var (
	errReturned      = errors.New("its Lead function has returned")
	errNotFirst      = errors.New("the coordinator has chosen another process")
	errRecordChanged = errors.New("another lead, a restore or a deletion has changed the job's record")
)

// A loss is the end of a lead after which Follow goes on.
type loss struct{ cause error }

func (l *loss) Error() string { return fmt.Sprintf("%v: %v", ErrDeposed, l.cause) }
func (l *loss) Unwrap() error { return ErrDeposed }

// givesWay reports whether another process might do better, as it would if only this one is cut off from the nodes.
func (l *loss) givesWay() bool {
	return !errors.Is(l.cause, errNotFirst) && !errors.Is(l.cause, errRecordChanged) && !errors.Is(l.cause, engine.ErrRestored)
}

// isOutage reports whether err comes of servers that are away for now.
func isOutage(err error) bool {
	return errors.Is(err, kv.ErrUnavailable) || errors.Is(err, wire.ErrBehind) || errors.Is(err, wire.ErrBroken) || errors.Is(err, engine.ErrEpochEnded)
}

// isFinal reports whether a transaction that has failed with err would do so under any other lead too.
func isFinal(err error) bool {
	_, refused := errors.AsType[*txn.PredicateError](err)
	return refused || errors.Is(err, wire.ErrInvalid) || errors.Is(err, wire.ErrOtherJob) || errors.Is(err, progress.ErrNoJob) ||
		errors.Is(err, retrolog.ErrCorrupt)
}

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
