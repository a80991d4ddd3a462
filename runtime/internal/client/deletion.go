package client

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A deletion takes the place of the job's processes in its group, which keeps them out. It writes as a client of that
// group does, in attempts. So if it stalls and a process that resumes the job displaces it, its late writes are fenced off.
// Each attempt deletes one batch of keys, so a job can be of any size. The record is marked first and goes last: a job
// that is half deleted cannot be resumed, and can be deleted again.
//
// The price is that a deletion waits for the horizon, which a job that rolls back to a checkpoint or to its start holds
// back. Plain writes would not wait, but nothing fences them off.

var (
	// ErrNoJob is runtime.ErrNoJob.
	ErrNoJob = errors.New("there is no such job")
	// ErrJobRunning is runtime.ErrJobRunning.
	ErrJobRunning = errors.New("the job is running")
)

// A deletion is one call of DeleteJob.
type deletion struct {
	*run
	planner *planner
	client  *client    // of the present try
	origin  hlc.Origin // of that client's registration

	keys int // of the job's own, deleted so far
	// begun says that the record has been marked, and finished that it is gone.
	begun, finished bool
}

// DeleteJob deletes a job's record, progress and keys, and counts the last.
func (h *Host) DeleteJob(ctx context.Context, name string) (keys int, err error) {
	if name == "" || checkName(name) != nil {
		return 0, fmt.Errorf("%w: %.80q", ErrNoJob, name)
	}
	r, err := h.newRun(ctx, Job{Name: name, Mode: Unchecked, Rollback: protocol.Off, Clients: 1, R: 1, W: 1})
	if err != nil {
		return 0, err
	}
	r.deleting = true
	d := &deletion{run: r, planner: r.newPlanner()}
	defer d.planner.close()
	d.planner.terms.Terms = "its deletion " + r.nonce // which no other process can share

	err = d.try(ctx)
	for !d.finished && (errors.Is(err, errReplan) || errors.Is(err, errEpochEnded)) {
		err = d.try(ctx)
	}
	switch {
	case d.finished, d.begun && errors.Is(err, ErrNoJob): // another deletion may have finished it
		return d.keys, nil
	case d.begun && errors.Is(err, ErrJobRunning): // that error says that nothing has changed
		return d.keys, errors.New("the deletion was cut short by a process that came for the job, so repeat it")
	case d.begun || r.inDoubt.Load() > 0:
		return d.keys, fmt.Errorf("the deletion was cut short, so repeat it: %w", err)
	}
	return 0, err
}

// try becomes all of the job's group, and deletes what is left of the job under one registration.
func (d *deletion) try(ctx context.Context) (err error) {
	standing, err := d.planner.gather(ctx, d.run)
	if errors.Is(err, wire.ErrJobExists) {
		return d.errRunning()
	} else if err != nil {
		return err
	}
	d.planner.session.SetRoster(0, standing.Roster)
	ctx, d.fail = context.WithCancelCause(ctx)
	defer d.fail(nil)
	d.plan, d.restores, d.input = standing.Plan, standing.Restores, standing.Now

	c := d.newClient(0, d.sites[0].Region, nil)
	d.client = c
	c.registered(func() {
		registered := c.await(ctx, func() bool {
			d.origin = c.reg.origin
			return d.origin != 0
		})
		if registered {
			err = d.erase(ctx)
		}
	})
	c.takeEffect()
	if cause := context.Cause(ctx); cause != nil && !errors.Is(err, cause) {
		return cause
	}
	return err
}

func (r *run) errRunning() error { return fmt.Errorf("%w: %q; stop it first", ErrJobRunning, r.Name) }

// explainWait returns the error for a wait for a commit that cause has ended. If the caller gave up, the error says what
// can make that wait long.
func (d *deletion) explainWait(cause error) error {
	if d.caller.Err() == nil {
		return cause
	}
	return fmt.Errorf("%w while waiting for a commit; nothing commits before the end of any running job with rollback %q, "+
		"or the next checkpoint of any with rollback %q", cause, protocol.Restart, protocol.Checkpoint)
}

// othersPrefixes returns those of every job but one. It reads the records, and skips the marks.
func othersPrefixes(ctx context.Context, session *quorum.Session, but string) (prefixes []string, err error) {
	for start := jobPrefix; start != "" && err == nil; {
		var damage error
		from := start
		start = ""
		err = session.Scan(ctx, jobPrefix, from, session.N()/2+1, func(key string, versions retrolog.Versions) bool {
			name, rest := splitJobKey(key)
			if newest := versions.Newest(); rest == "" && name != but && !newest.Deleted() {
				var record jobRecord
				record, damage = parseRecord(name, newest.Value)
				for _, prefix := range record.Prefixes {
					prefixes = append(prefixes, string(prefix))
				}
			}
			start = jobPrefix + name + "\x01"
			return false
		})
		err = cmp.Or(err, damage)
	}
	return prefixes, err
}

// erase marks the job's record, and then deletes its keys, its marks and the record. It spares a key to which another
// job has as good a claim.
func (d *deletion) erase(ctx context.Context) error {
	old, err := d.readRecord(ctx, d.planner.session)
	if err != nil {
		return err
	} else if old.Deleted() {
		return fmt.Errorf("%w: %.80q", ErrNoJob, d.Name)
	}
	record, err := parseRecord(d.Name, old.Value)
	if err != nil {
		return err
	} else if d.begun && !record.Deleting { // another deletion has finished the job, and this one is the name's next
		return fmt.Errorf("%w: %.80q", ErrNoJob, d.Name)
	}
	others, err := othersPrefixes(ctx, d.planner.session, d.Name)
	if err != nil {
		return err
	}
	record.Deleting = true
	marked, err := json.Marshal(record)
	if err != nil {
		return err
	}
	own := jobKey(d.Name)
	if err := d.commit(ctx, []retrolog.Change{{Key: own, Version: retrolog.Version{Value: marked}}}, old.Stamp, func() { d.begun = true }); err != nil {
		return err
	}
	for _, prefix := range record.Prefixes {
		claimed := func(key string) bool {
			return slices.ContainsFunc(others, func(other string) bool { return len(other) >= len(prefix) && strings.HasPrefix(key, other) })
		}
		if err := d.sweep(ctx, string(prefix), claimed, func(keys int) { d.keys += keys }); err != nil {
			return err
		}
	}
	if err := d.sweep(ctx, own, func(key string) bool { return key == own }, func(int) {}); err != nil {
		return err
	}
	return d.commit(ctx, []retrolog.Change{{Key: own}}, hlc.Stamp{}, func() { d.finished = true })
}

// sweep deletes the keys with prefix that are not spared, and tells count how many had a value in each batch that commits.
//
// A key that a plain write deleted is deleted again, because a replica that the scan does not ask may have missed that
// write. Earlier releases deleted jobs with plain writes.
func (d *deletion) sweep(ctx context.Context, prefix string, spared func(key string) bool, count func(keys int)) (err error) {
	const batchKeys = 8192
	var batch []retrolog.Change
	var newest hlc.Stamp
	present := 0
	flush := func() {
		keys := present
		err = d.commit(ctx, batch, newest, func() { count(keys) })
		batch, present = nil, 0
	}
	session := d.planner.session
	scanErr := session.Scan(ctx, prefix, prefix, session.N()/2+1, func(key string, versions retrolog.Versions) bool {
		v := versions.Newest()
		if spared(key) || v.Deleted() && !wire.Plain(v.Stamp) {
			return true
		}
		batch, newest = append(batch, retrolog.Change{Key: key}), hlc.Max(newest, v.Stamp)
		if !v.Deleted() {
			present++
		}
		if len(batch) == batchKeys {
			flush()
		}
		return err == nil
	})
	err = cmp.Or(err, scanErr)
	if err == nil && len(batch) > 0 {
		flush()
	}
	return err
}

// commit makes changes in one attempt, stamped above the versions that they replace, and returns once every replica shows
// them. The effect is due if they commit, even should that be after commit has given up.
func (d *deletion) commit(ctx context.Context, changes []retrolog.Change, above hlc.Stamp, effect func()) error {
	c := d.client
	c.mu.Lock()
	if c.reg.origin != d.origin {
		c.mu.Unlock()
		return errEpochEnded
	}
	c.reg.observe(above.Time)
	a := &attempt{task: &task{}, stamp: c.reg.stamp(), began: time.Now(), stamped: time.Now(), effects: []func(){effect}}
	report := protocol.AttemptReport{Attempt: monitor.Attempt{Stamp: a.stamp}, Floor: c.marks.Settled}
	for i := range changes {
		w := &changes[i]
		w.Version.Stamp, w.Version.Clock.Floor = a.stamp, a.stamp
		if w.Key >= wire.FirstUserKey {
			report.Writes = append(report.Writes, monitor.Write{Key: w.Key})
		}
	}
	a.call = c.session.Send(wire.Request{Tentative: changes}, 1, false)
	c.report(a, report)
	c.mu.Unlock()

	ended := false
	if !c.await(ctx, func() bool {
		ended = c.reg.origin != d.origin
		return ended || c.idle()
	}) {
		return d.explainWait(context.Cause(ctx))
	} else if ended {
		return errEpochEnded
	}
	return nil
}
