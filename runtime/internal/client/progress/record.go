package progress

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// ErrNoJob is runtime.ErrNoJob.
var ErrNoJob = errors.New("there is no such job")

// CheckName returns an error unless a job can have this name.
func CheckName(job string) error {
	const maxName = 200
	if len(job) > maxName || strings.Contains(job, "\x00") {
		return fmt.Errorf("%w: a job's name has at most %d bytes, none of them zero", kv.ErrConfig, maxName)
	}
	return nil
}

// CheckPrefixes returns an error unless a job's record can list these prefixes.
func CheckPrefixes(prefixes []string) error {
	const maxPrefixes = 64
	if len(prefixes) > maxPrefixes || slices.ContainsFunc(prefixes, func(prefix string) bool { return wire.CheckKey(prefix) != nil }) {
		return fmt.Errorf("%w: a job has at most %d prefixes, each of which could be a key", kv.ErrConfig, maxPrefixes)
	}
	return nil
}

// jobTerms must be the same for a job to be resumed.
type jobTerms struct {
	Tasks int    `json:"tasks"`
	Input string `json:"input"`
}

func (t jobTerms) String() string { return fmt.Sprintf("%d tasks and input %q", t.Tasks, t.Input) }

// A Record has a job's terms, and what it takes to list and delete the job without its code.
type Record struct {
	jobTerms
	Prefixes [][]byte `json:"prefixes,omitempty"`
	Repeats  bool     `json:"repeats,omitempty"`
	// First is nil if every task is, and is cut short if it is very long.
	First    []int `json:"first,omitzero"`
	Deleting bool  `json:"deleting,omitempty"`
	// Freed is the stamp of the deletion that freed the name for this job, and is zero if none is known. It tells this job
	// from earlier jobs of the name. A random ID would not do: processes that create a job at once each write the record.
	Freed hlc.Stamp `json:"freed,omitzero"`
	// Following is nil unless the job is a follower.
	Following *Following `json:"following,omitempty"`
}

// maxFirst is the most of a job's first tasks that its record lists. It keeps a record within the limit on a value.
const maxFirst = 1 << 15

// NewRecord returns the record of a job.
func NewRecord(tasks int, input string, first []int, prefixes []string, repeats bool) Record {
	// An input that is not UTF-8 is compared as JSON has it.
	return Record{
		jobTerms: jobTerms{tasks, string([]rune(input))}, Prefixes: asBytes(prefixes), Repeats: repeats, First: first[:min(len(first), maxFirst)],
	}
}

// asBytes returns prefixes in a form that JSON keeps as it is, even if they are not UTF-8.
func asBytes(prefixes []string) (converted [][]byte) {
	for _, prefix := range prefixes {
		converted = append(converted, []byte(prefix))
	}
	return converted
}

// ParseRecord reads a job's record from its value.
func ParseRecord(job string, value []byte) (record Record, _ error) {
	if err := json.Unmarshal(value, &record); err != nil {
		return record, fmt.Errorf("%w: the record of job %q: %w", retrolog.ErrCorrupt, job, err)
	}
	return record, nil
}

// LastFreed returns the stamp of the last deletion of a job of this name, as far as a version of its record tells.
func LastFreed(job string, version retrolog.Version) (hlc.Stamp, error) {
	if version.Deleted() {
		return version.Stamp, nil
	}
	record, err := ParseRecord(job, version.Value)
	return record.Freed, err
}

// ReadRecord returns the newest version of a job's record.
func ReadRecord(ctx context.Context, session *quorum.Session, job string) (retrolog.Version, error) {
	found, err := session.Read(ctx, wire.Request{Reads: []string{RecordKey(job)}}, session.N()/2+1)
	if err != nil {
		return retrolog.Version{}, err
	}
	return found.Values[0].Newest(), nil
}

// A Claim is one run's hold on a job's name.
type Claim struct {
	Job    string
	Record Record
	// Origin is that of the run's own writes of the record.
	Origin hlc.Origin
	// Renew has the record written anew at the start, to show other processes that the job has begun.
	Renew bool

	found hlc.Stamp // of the record, as the run last found it
}

// Take records the job in the store, or checks that the run may carry on the job that is there. The run has taken the name before if
// ours is set. A new record is stamped at or after the given time. Take returns the time of that stamp, or else zero.
//
// The record is a plain write, and can be lost with a disk where the job's progress is not. Its stamp rests only on what the
// process knew when it got its plan. So if the process stalls here and another takes its place, the other's record wins.
func (c *Claim) Take(ctx context.Context, session *quorum.Session, ours, resume bool, at hlc.Time) (written hlc.Time, _ error) {
	old, err := ReadRecord(ctx, session, c.Job)
	if err == nil && ours {
		err = c.CheckNotDeleted(old)
	}
	if err != nil {
		return 0, err
	}
	c.found = old.Stamp
	// An earlier try may have left this run's own record, on too few nodes.
	vacant := old.Deleted() || !ours && old.Stamp.Origin == c.Origin
	if !vacant {
		if err := c.checkResumes(old.Value, resume); err != nil || ours || !c.Renew {
			return 0, err
		}
	}
	record := c.Record
	if record.Freed, err = LastFreed(c.Job, old); err != nil {
		return 0, err
	}
	value, err := json.Marshal(record)
	if err != nil {
		return 0, err
	}
	stamp := hlc.Stamp{Time: max(at, old.Stamp.Time+1), Origin: c.Origin}
	change := retrolog.Change{Key: RecordKey(c.Job), Version: retrolog.Version{Stamp: stamp, Clock: retrolog.VectorClock{Floor: stamp}, Value: value}}
	_, err = session.Send(wire.Request{Final: []retrolog.Change{change}}, session.N()/2+1, true).Wait(ctx)
	return stamp.Time, err
}

// CheckNotDeleted returns an error if the job's record shows a deletion since the run took up the name. Runs write the
// record plainly, and a deletion does not. Once another job has taken the name, that job's record tells of the deletion.
func (c *Claim) CheckNotDeleted(record retrolog.Version) error {
	freed, err := LastFreed(c.Job, record)
	if err != nil {
		return err
	}
	if freed.After(c.found) || record.Stamp.After(c.found) && !wire.Plain(record.Stamp) {
		return fmt.Errorf("%w: %q was deleted while this process was out of touch", ErrNoJob, c.Job)
	}
	return nil
}

// HalfDeleted returns the error for running a job whose record is marked as Deleting.
func HalfDeleted(job string) error {
	return fmt.Errorf("%w: the deletion of job %q was cut short; delete it again", wire.ErrInvalid, job)
}

// checkResumes returns an error unless the run may carry on the job that has this record.
func (c *Claim) checkResumes(value []byte, resume bool) error {
	switch old, err := ParseRecord(c.Job, value); {
	case err != nil:
		return err
	case old.Deleting:
		return HalfDeleted(c.Job)
	case old.Following != nil && resume:
		return fmt.Errorf("%w: %q is a follower, and this job has tasks", wire.ErrOtherJob, c.Job)
	case old.Following != nil:
		return fmt.Errorf("%w: %q, which is a follower", wire.ErrJobExists, c.Job)
	case !resume:
		return fmt.Errorf("%w: %q", wire.ErrJobExists, c.Job)
	case old.jobTerms != c.Record.jobTerms:
		return fmt.Errorf("%w: %q has %v, and this one %v", wire.ErrOtherJob, c.Job, old.jobTerms, c.Record.jobTerms)
	}
	return nil
}
