// Package progress keeps the records of named jobs, and which of their tasks are done, in the store.
package progress

import (
	"context"
	"slices"
	"strconv"
	"strings"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/codec"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// Prefix begins the reserved keys under which a named job keeps its progress:
//
//	"\x00job/" NAME "\x00"            a Record, as JSON
//	"\x00job/" NAME "\x00done/" TASK  the stamp of its last run, and its name if it has one
//	"\x00job/" NAME "\x00want/" TASK  the stamp of the last task to schedule it
//
// A task writes its marks with its other writes, so they are undone, committed, recovered and
// restored together. A task is due if it was last wanted no earlier than it was last done.
const Prefix = wire.JobPrefix

const markDone, markWant = "done/", "want/"

// RecordKey returns the key of a job's record, with which its marks begin too.
func RecordKey(name string) string { return Prefix + name + "\x00" }

// DoneKey returns the key of the mark that a task is done.
func DoneKey(job string, task int) string { return RecordKey(job) + markDone + strconv.Itoa(task) }

// WantKey returns the key of the mark that a task has been scheduled.
func WantKey(job string, task int) string { return RecordKey(job) + markWant + strconv.Itoa(task) }

// SplitKey returns the job that a key belongs to, and what follows its name, which for its record is nothing.
func SplitKey(key string) (job, rest string) {
	job, rest, _ = strings.Cut(strings.TrimPrefix(key, Prefix), "\x00")
	return job, rest
}

// MarkBytes returns the most that one of a job's marks takes in a request, beside its task's name.
func MarkBytes(job string) int {
	const taskAndStamp = 48
	return wire.ChangeBytes + len(Prefix) + len(job) + taskAndStamp
}

// MarkValue returns the value of an attempt's marks, given the name of its task.
func MarkValue(stamp hlc.Stamp, name string) []byte {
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

// A progress gathers one job's marks. They must come in key order, in which the done are first.
type progress struct {
	due   []bool      // by task; to begin with, whether it runs without being scheduled
	last  []hlc.Stamp // by task, of its last run
	count int         // of the tasks done
}

func newProgress(due []bool) *progress { return &progress{due: due, last: make([]hlc.Stamp, len(due))} }

func (p *progress) take(key string, value []byte) {
	_, rest := SplitKey(key)
	switch m, ok := parseMark(rest, value); {
	case !ok || m.task >= len(p.due):
	case m.done:
		p.last[m.task], p.due[m.task] = m.stamp, false
		p.count++
	case !m.stamp.Before(p.last[m.task]):
		p.due[m.task] = true
	}
}

// Load reads a job's marks into due, and counts the tasks that are done. Nothing of the job may be tentative. It asks a majority,
// since a node that lost the tail of its log serves until the coordinator has heard so.
func Load(ctx context.Context, session *quorum.Session, job string, due []bool) (done int, err error) {
	prefix, p := RecordKey(job), newProgress(due)
	err = session.Scan(ctx, wire.Scan{Span: retrolog.Span{Prefix: prefix}}, session.N()/2+1, func(key string, versions retrolog.Versions) bool {
		p.take(key, versions.Newest().Value)
		return true
	})
	return p.count, err
}

// Finished reports whether a job with this record seems to have no task left. Unlike Load it may meet tentative marks,
// so it is only a hint.
func Finished(ctx context.Context, session *quorum.Session, job string, recorded []byte) (bool, error) {
	record, err := ParseRecord(job, recorded)
	if err != nil || record.Repeats || record.Deleting || record.Following != nil || len(record.First) == maxFirst {
		return false, err
	}
	due := record.due()
	_, err = Load(ctx, session, job, due)
	return err == nil && !slices.Contains(due, true), err
}
