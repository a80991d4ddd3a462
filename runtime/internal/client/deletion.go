package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A deletion takes the place of the job's processes in its group, which keeps them out. It is made of plain writes, so
// that it can be of any size. The record is marked first and goes last: a job that is half deleted cannot be resumed,
// and can be deleted again.

var (
	// ErrNoJob is runtime.ErrNoJob.
	ErrNoJob = errors.New("there is no such job")
	// ErrJobRunning is runtime.ErrJobRunning.
	ErrJobRunning = errors.New("the job is running")
)

// DeleteJob deletes a job's record, progress and keys, and counts the last.
func (h *Host) DeleteJob(ctx context.Context, name string) (keys int, err error) {
	if name == "" || checkName(name) != nil {
		return 0, fmt.Errorf("%w: %.80q", ErrNoJob, name)
	}
	r, err := h.newRun(ctx, Job{Name: name, Mode: Unchecked, Rollback: protocol.Off, Clients: 1})
	if err != nil {
		return 0, err
	}
	p := r.newPlanner()
	defer p.close()
	if err := p.displace(ctx, r); err != nil {
		return 0, err
	}
	old, err := r.readRecord(ctx, p.session)
	if err != nil {
		return 0, err
	} else if old.Deleted() {
		return 0, fmt.Errorf("%w: %.80q", ErrNoJob, name)
	}
	record, err := parseRecord(name, old.Value)
	if err != nil {
		return 0, err
	}
	others, err := othersPrefixes(ctx, p.session, name)
	if err != nil {
		return 0, err
	}
	record.Deleting = true
	if err = r.writeRecord(ctx, p.session, record, old.Stamp); err == nil {
		keys, err = r.erase(ctx, p.session, record, others)
	}
	if err != nil {
		return keys, fmt.Errorf("the deletion was cut short, so repeat it: %w", err)
	}
	return keys, nil
}

// displace makes the planner all of the job's group, and returns once nothing of the job is tentative.
func (p *planner) displace(ctx context.Context, r *run) error {
	standing, err := p.session.Coordinator(ctx)
	if err != nil {
		return err
	}
	if p.terms.Terms = "its deletion"; standing.Processes[r.Name] == 0 { // a job that repeats has no group
		standing, err = p.gather(ctx, r)
	}
	if errors.Is(err, wire.ErrJobExists) || err == nil && standing.Processes[r.Name] > 0 {
		return fmt.Errorf("%w: %q; stop it first", ErrJobRunning, r.Name)
	} else if err != nil {
		return err
	}
	p.session.SetRoster(0, standing.Roster)
	return nil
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

// erase deletes the job's keys, then its marks, and then its record. It spares a key to which another job has as good a claim.
func (r *run) erase(ctx context.Context, session *quorum.Session, record jobRecord, others []string) (keys int, _ error) {
	for _, prefix := range record.Prefixes {
		n, err := r.sweep(ctx, session, string(prefix), func(key string) bool {
			return slices.ContainsFunc(others, func(other string) bool { return len(other) >= len(prefix) && strings.HasPrefix(key, other) })
		})
		if keys += n; err != nil {
			return keys, err
		}
	}
	own := jobKey(r.Name)
	if _, err := r.sweep(ctx, session, own, func(key string) bool { return key == own }); err != nil {
		return keys, err
	}
	return keys, r.deleteKeys(ctx, session, []retrolog.Change{{Key: own}}, hlc.Stamp{})
}

// sweep deletes the keys with prefix that are not spared, and counts them.
func (r *run) sweep(ctx context.Context, session *quorum.Session, prefix string, spared func(key string) bool) (deleted int, err error) {
	const batchKeys = 2048
	var batch []retrolog.Change
	var newest hlc.Stamp
	flush := func() {
		if err = r.deleteKeys(ctx, session, batch, newest); err == nil {
			deleted, batch = deleted+len(batch), nil
		}
	}
	scanErr := session.Scan(ctx, prefix, prefix, session.N()/2+1, func(key string, versions retrolog.Versions) bool {
		if v := versions.Newest(); !v.Deleted() && !spared(key) {
			if batch, newest = append(batch, retrolog.Change{Key: key}), hlc.Max(newest, v.Stamp); len(batch) == batchKeys {
				flush()
			}
		}
		return err == nil
	})
	if err = cmp.Or(err, scanErr); err == nil && len(batch) > 0 {
		flush()
	}
	return deleted, err
}

// deleteKeys waits for every replica that serves, since the next job of this name may read any one of them.
func (r *run) deleteKeys(ctx context.Context, session *quorum.Session, batch []retrolog.Change, newest hlc.Stamp) error {
	if err := r.writePlain(ctx, session, batch, newest); err != nil {
		return err
	}
	return session.Drain(ctx)
}
