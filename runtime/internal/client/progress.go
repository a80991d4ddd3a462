package client

import (
	"context"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/codec"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A named job keeps its progress in the store, under reserved keys:
//
//	"\x00job/" NAME "\x00"            a jobRecord, as JSON
//	"\x00job/" NAME "\x00done/" TASK  the stamp of its last run, and its name if it has one
//	"\x00job/" NAME "\x00want/" TASK  the stamp of the last task to schedule it
//
// A task writes its marks with its other writes, so they are undone, committed, recovered and
// restored together. A task is due if it was last wanted no earlier than it was last done.
const jobPrefix = wire.Reserved + "job/"

const markDone, markWant = "done/", "want/"

func jobKey(name string) string { return jobPrefix + name + "\x00" }

func (r *run) doneKey(task int) string { return jobKey(r.Name) + markDone + strconv.Itoa(task) }

func (r *run) wantKey(task int) string { return jobKey(r.Name) + markWant + strconv.Itoa(task) }

// splitJobKey returns the job that a key belongs to, and what follows its name, which for its record is nothing.
func splitJobKey(key string) (job, rest string) {
	job, rest, _ = strings.Cut(strings.TrimPrefix(key, jobPrefix), "\x00")
	return job, rest
}

// markValue returns that of an attempt's marks.
func markValue(stamp hlc.Stamp, name string) []byte {
	value := codec.AppendStamp(make([]byte, 0, 17+len(name)), stamp)
	if name != "" {
		value = codec.AppendBytes(value, name)
	}
	return value
}

// A mark is one of a task's, as it was read.
type mark struct {
	done  bool
	task  int
	stamp hlc.Stamp
	name  string
}

// parseMark takes what follows the job's name in a key. It is false for a mark that was deleted.
func parseMark(rest string, value []byte) (m mark, ok bool) {
	_, number, _ := strings.Cut(rest, "/")
	task, err := strconv.Atoi(number)
	r := codec.NewReader(value)
	if m = (mark{done: strings.HasPrefix(rest, markDone), task: task, stamp: r.Stamp()}); r.More() {
		m.name = r.Text()
	}
	return m, err == nil && task >= 0 && !m.stamp.IsZero()
}

// jobTerms must be the same for a job to be resumed.
type jobTerms struct {
	Tasks int    `json:"tasks"`
	Input string `json:"input"`
}

func (t jobTerms) String() string { return fmt.Sprintf("%d tasks and input %q", t.Tasks, t.Input) }

// A jobRecord has a job's terms, and what it takes to list and delete the job without its code.
type jobRecord struct {
	jobTerms
	Prefixes [][]byte `json:"prefixes,omitempty"`
	Repeats  bool     `json:"repeats,omitempty"`
	// First is nil if every task is, and has no more than maxFirst.
	First    []int `json:"first,omitzero"`
	Deleting bool  `json:"deleting,omitempty"`
	// Freed is the stamp of the deletion that freed the name for this job, and is zero if none is known. It tells this job
	// from earlier jobs of the name. A random ID would not do: processes that create a job at once each write the record.
	Freed hlc.Stamp `json:"freed,omitzero"`
}

// maxFirst keeps a record within the limit on a value.
const maxFirst = 1 << 15

func (r *run) record() jobRecord {
	// An input that is not UTF-8 is compared as JSON has it.
	record := jobRecord{jobTerms: jobTerms{r.Tasks, string([]rune(r.Input))}, Repeats: r.Repeat > 0, First: r.First[:min(len(r.First), maxFirst)]}
	for _, prefix := range r.Prefixes {
		record.Prefixes = append(record.Prefixes, []byte(prefix))
	}
	return record
}

func parseRecord(job string, value []byte) (record jobRecord, _ error) {
	if err := json.Unmarshal(value, &record); err != nil {
		return record, fmt.Errorf("%w: the record of job %q: %w", retrolog.ErrCorrupt, job, err)
	}
	return record, nil
}

// lastFreed returns the stamp of the last deletion of a job of this name, as far as a version of its record tells.
func lastFreed(job string, version retrolog.Version) (hlc.Stamp, error) {
	if version.Deleted() {
		return version.Stamp, nil
	}
	record, err := parseRecord(job, version.Value)
	return record.Freed, err
}

func (r *run) readRecord(ctx context.Context, session *quorum.Session) (retrolog.Version, error) {
	found, err := session.Read(ctx, wire.Request{Reads: []string{jobKey(r.Name)}}, session.N()/2+1)
	if err != nil {
		return retrolog.Version{}, err
	}
	return found.Values[0].Newest(), nil
}

// writeRecord replaces the record old. The new record becomes part of the job's input.
//
// The record is a plain write, and can be lost with a disk where the job's progress is not. Its stamp rests only on what
// the process knew when it got its plan. So if the process stalls here and another takes its place, the other's record wins.
func (r *run) writeRecord(ctx context.Context, session *quorum.Session, old retrolog.Version) (err error) {
	record := r.record()
	record.Freed, err = lastFreed(r.Name, old)
	if err != nil {
		return err
	}
	value, err := json.Marshal(record)
	if err != nil {
		return err
	}
	r.input = max(r.planned, r.input+1, old.Stamp.Time+1)
	stamp := hlc.Stamp{Time: r.input, Origin: r.recorder}
	change := retrolog.Change{Key: jobKey(r.Name), Version: retrolog.Version{Stamp: stamp, Clock: retrolog.VectorClock{Floor: stamp}, Value: value}}
	_, err = session.Send(wire.Request{Final: []retrolog.Change{change}}, session.N()/2+1, true).Wait(ctx)
	return err
}

// claimName records the job in the store, or finds how far it had got.
func (r *run) claimName(ctx context.Context, session *quorum.Session, ours, resume bool) error {
	old, err := r.readRecord(ctx, session)
	if err != nil {
		return err
	}
	if ours {
		if err := r.checkNotDeleted(old); err != nil {
			return err
		}
	}
	r.claimed = old.Stamp
	// An earlier try may have left this run's own record, on too few nodes.
	vacant := old.Deleted() || !ours && old.Stamp.Origin == r.recorder
	if !vacant {
		err = r.checkResumes(old.Value, resume)
	}
	if err == nil && (vacant || r.Processes > 1 && r.Resume && !ours) { // see planner.look
		err = r.writeRecord(ctx, session, old)
	}
	if err != nil {
		return err
	}
	done, err := r.loadProgress(ctx, session)
	if err == nil && !ours {
		if r.tally.summary.Earlier = done; done > 0 && r.OnResume != nil {
			r.OnResume(done)
		}
	}
	return err
}

// checkNotDeleted returns an error if the job's record shows a deletion since the run took up the name. Runs write the
// record plainly, and a deletion does not. Once another job has taken the name, that job's record tells of the deletion.
func (r *run) checkNotDeleted(record retrolog.Version) error {
	freed, err := lastFreed(r.Name, record)
	if err != nil {
		return err
	}
	if freed.After(r.claimed) || record.Stamp.After(r.claimed) && !wire.Plain(record.Stamp) {
		return fmt.Errorf("%w: %q was deleted while this process was out of touch", ErrNoJob, r.Name)
	}
	return nil
}

// confirmRecord checks, before the first attempt of each registration, that a job which repeats has not been deleted.
// Any other named job finds that out when it plans.
func (c *client) confirmRecord(tx *Tx) {
	r := c.run
	if r.Name == "" || r.Repeat == 0 || c.confirmed == tx.origin || tx.ctx.Err() != nil {
		return
	}
	found, err := tx.ask(wire.Request{Reads: []string{jobKey(r.Name)}})
	if err != nil {
		return // the attempt has been given up
	}
	if err := r.checkNotDeleted(found.Values[0].Newest()); err != nil {
		r.fail(err)
		tx.cancel(err)
		return
	}
	c.confirmed = tx.origin
}

// checkResumes returns an error unless the run may carry on the job that has this record.
func (r *run) checkResumes(value []byte, resume bool) error {
	switch old, err := parseRecord(r.Name, value); {
	case err != nil:
		return err
	case old.Deleting:
		return fmt.Errorf("%w: the deletion of job %q was cut short; delete it again", wire.ErrInvalid, r.Name)
	case !resume:
		return fmt.Errorf("%w: %q", wire.ErrJobExists, r.Name)
	case old.jobTerms != r.record().jobTerms:
		return fmt.Errorf("%w: %q has %v, and this one %v", wire.ErrOtherJob, r.Name, old.jobTerms, r.record().jobTerms)
	}
	return nil
}

// A progress gathers one job's marks. They must come in key order, in which the done are first.
type progress struct {
	due   []bool      // by task; to begin with, whether it runs without being scheduled
	last  []hlc.Stamp // by task, of its last run
	count int         // of the tasks done
}

func newProgress(due []bool) *progress { return &progress{due: due, last: make([]hlc.Stamp, len(due))} }

func (p *progress) take(key string, value []byte) {
	_, rest := splitJobKey(key)
	switch m, ok := parseMark(rest, value); {
	case !ok || m.task >= len(p.due):
	case m.done:
		p.last[m.task], p.due[m.task] = m.stamp, false
		p.count++
	case !m.stamp.Before(p.last[m.task]):
		p.due[m.task] = true
	}
}

// loadProgress finds the tasks that are due, and counts those done. Nothing of the job is tentative
// now. It asks a majority, since a node that lost the tail of its log serves until the coordinator has heard so.
func (r *run) loadProgress(ctx context.Context, session *quorum.Session) (count int, err error) {
	prefix, p := jobKey(r.Name), newProgress(r.due)
	err = session.Scan(ctx, prefix, prefix, session.N()/2+1, func(key string, versions retrolog.Versions) bool {
		p.take(key, versions.Newest().Value)
		return true
	})
	return p.count, err
}
