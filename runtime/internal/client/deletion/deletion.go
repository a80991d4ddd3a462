// Package deletion deletes a named job from the store.
package deletion

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/plan"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/progress"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/tally"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A deletion takes the place of the job's processes in its group, which keeps them out. It writes as a client of that
// group does, in attempts. So if it stalls and a process that resumes the job displaces it, its late writes are fenced off.
// Each attempt deletes one batch of keys, so a job can be of any size. The record is marked first and goes last: a job
// that is half deleted cannot be resumed, and can be deleted again.
//
// The price is that a deletion waits for the horizon, which a job that rolls back to a checkpoint or to its start holds
// back. Plain writes would not wait, but nothing fences them off.

// A deletion is one call of Delete.
type deletion struct {
	name    string
	host    *engine.Host
	caller  context.Context
	planner *plan.Planner
	// engine is that of the present try, and welcome names its registration.
	engine  *engine.Engine
	welcome *protocol.Welcome

	keys int // of the job's own, deleted so far
	// begun says that the record has been marked, and finished that it is gone. inDoubt says that some step's fate is unknown.
	begun, finished, inDoubt bool
}

// Delete deletes a job's record, progress and keys, and counts the last.
func Delete(ctx context.Context, h *engine.Host, name string) (keys int, err error) {
	if name == "" || progress.CheckName(name) != nil {
		return 0, fmt.Errorf("%w: %.80q", progress.ErrNoJob, name)
	}
	terms := "its deletion " + plan.NewNonce() // which no other process can share
	d := &deletion{name: name, host: h, caller: ctx, planner: plan.New(h, plan.Config{Job: name, Terms: terms, Grouped: true, Clients: 1, Quorum: 1})}
	defer d.planner.Close()

	err = d.try(ctx)
	for !d.finished && (errors.Is(err, engine.ErrReplan) || errors.Is(err, engine.ErrEpochEnded)) {
		err = d.try(ctx)
	}
	switch {
	case d.finished, d.begun && errors.Is(err, progress.ErrNoJob): // another deletion may have finished it
		return d.keys, nil
	case d.begun && errors.Is(err, engine.ErrJobRunning): // that error says that nothing has changed
		return d.keys, errors.New("the deletion was cut short by a process that came for the job, so repeat it")
	case d.begun || d.inDoubt:
		return d.keys, fmt.Errorf("the deletion was cut short, so repeat it: %w", err)
	}
	return 0, err
}

// try becomes all of the job's group, and deletes what is left of the job under one registration.
func (d *deletion) try(ctx context.Context) error {
	p, err := d.planner.Ask(ctx)
	if errors.Is(err, wire.ErrJobExists) {
		return engine.JobRunning(d.name)
	} else if err != nil {
		return err
	}
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	p.Join.Deleting, p.Join.Workers, p.Join.Strategy = true, 1, protocol.Off
	d.engine = d.host.New(ctx, engine.Config{
		Join: p.Join, Region: d.planner.Sites[0].Region, Mode: engine.Unchecked, Input: p.Made,
		Tally: &tally.Tally{Metrics: d.host.Metrics}, Caller: d.caller, Fail: fail,
	}, nil)
	d.engine.Run(func() {
		d.welcome = d.engine.AwaitWelcome()
		if d.welcome != nil {
			d.planner.Begun.Store(true)
			err = d.erase(ctx)
		}
	})
	if cause := context.Cause(ctx); cause != nil && !errors.Is(err, cause) {
		return cause
	}
	return err
}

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
	for start := progress.Prefix; start != "" && err == nil; {
		var damage error
		from := start
		start = ""
		err = session.Scan(ctx, wire.Scan{Span: retrolog.Span{Prefix: progress.Prefix, Start: from}}, session.N()/2+1, func(key string, versions retrolog.Versions) bool {
			name, rest := progress.SplitKey(key)
			if newest := versions.Newest(); rest == "" && name != but && !newest.Deleted() {
				var record progress.Record
				record, damage = progress.ParseRecord(name, newest.Value)
				for _, prefix := range record.Prefixes {
					prefixes = append(prefixes, string(prefix))
				}
			}
			start = progress.Prefix + name + "\x01"
			return false
		})
		err = cmp.Or(err, damage)
	}
	return prefixes, err
}

// erase marks the job's record, and then deletes its keys, its marks and the record. It spares a key to which another
// job has as good a claim.
func (d *deletion) erase(ctx context.Context) error {
	old, err := progress.ReadRecord(ctx, d.planner.Session, d.name)
	if err != nil {
		return err
	} else if old.Deleted() {
		return fmt.Errorf("%w: %.80q", progress.ErrNoJob, d.name)
	}
	record, err := progress.ParseRecord(d.name, old.Value)
	if err != nil {
		return err
	} else if d.begun && !record.Deleting { // another deletion has finished the job, and this one is the name's next
		return fmt.Errorf("%w: %.80q", progress.ErrNoJob, d.name)
	}
	others, err := othersPrefixes(ctx, d.planner.Session, d.name)
	if err != nil {
		return err
	}
	record.Deleting = true
	marked, err := json.Marshal(record)
	if err != nil {
		return err
	}
	own := progress.RecordKey(d.name)
	if err := d.commit([]retrolog.Change{{Key: own, Version: retrolog.Version{Value: marked}}}, old.Stamp, func() { d.begun = true }); err != nil {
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
	return d.commit([]retrolog.Change{{Key: own}}, hlc.Stamp{}, func() { d.finished = true })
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
		err = d.commit(batch, newest, func() { count(keys) })
		batch, present = nil, 0
	}
	session := d.planner.Session
	scanErr := session.Scan(ctx, wire.Scan{Span: retrolog.Span{Prefix: prefix}}, session.N()/2+1, func(key string, versions retrolog.Versions) bool {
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

// commit makes changes in one step, stamped above the versions that they replace, and returns once every replica shows
// them. The effect is called if they commit, even should that be after commit has given up.
func (d *deletion) commit(changes []retrolog.Change, above hlc.Stamp, effect func()) error {
	_, err := d.engine.Commit(d.welcome, engine.Proposal{Writes: changes, After: above.Time, Done: func(stage engine.Stage) {
		if stage == engine.Committed {
			effect()
		}
		d.inDoubt = d.inDoubt || stage == engine.InDoubt
	}})
	if err != nil && !errors.Is(err, engine.ErrEpochEnded) {
		return d.explainWait(err)
	}
	return err
}
