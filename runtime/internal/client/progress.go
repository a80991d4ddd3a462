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
//	"\x00job/" NAME "\x00done/" TASK  the stamp of its last run
//	"\x00job/" NAME "\x00want/" TASK  the stamp of the last task to schedule it
//
// A task writes its marks with its other writes, so they are undone, committed, recovered and
// restored together. A task is due if it was last wanted no earlier than it was last done.
const jobPrefix = wire.Reserved + "job/"

type jobRecord struct {
	Tasks int    `json:"tasks"`
	Input string `json:"input"`
}

func (r *run) jobKey() string { return jobPrefix + r.Name + "\x00" }

func (r *run) doneKey(task int) string { return r.jobKey() + "done/" + strconv.Itoa(task) }

func (r *run) wantKey(task int) string { return r.jobKey() + "want/" + strconv.Itoa(task) }

func (r *run) readRecord(ctx context.Context, session *quorum.Session) (retrolog.Version, error) {
	found, err := session.Read(ctx, wire.Request{Reads: []string{r.jobKey()}}, session.N()/2+1)
	if err != nil {
		return retrolog.Version{}, err
	}
	return found.Values[0].Newest(), nil
}

// claimName records the job in the store, or finds how far it had got.
func (r *run) claimName(ctx context.Context, session *quorum.Session, ours, resume bool) error {
	majority := session.N()/2 + 1
	old, err := r.readRecord(ctx, session)
	if err != nil {
		return err
	}
	// An earlier try may have left this run's own record, on too few nodes.
	vacant := old.Deleted() || !ours && old.Stamp.Origin == r.recorder
	record, err := json.Marshal(jobRecord{r.Tasks, r.Input})
	switch {
	case err != nil:
		return err
	case vacant:
	case !resume:
		return fmt.Errorf("%w: %q", wire.ErrJobExists, r.Name)
	case string(old.Value) != string(record):
		return fmt.Errorf("%w: %q has %s, and this one %s", wire.ErrOtherJob, r.Name, old.Value, record)
	}
	if vacant || r.Processes > 1 && r.Resume && !ours { // see planner.look
		stamp := hlc.Stamp{Time: max(session.Clock.Now(), r.input+1, old.Stamp.Time+1), Origin: r.recorder}
		version := retrolog.Version{Stamp: stamp, Clock: retrolog.VectorClock{Floor: stamp}, Value: record}
		r.input = stamp.Time
		// The record is a plain write, and can be lost with a disk where the job's progress is not.
		if _, err = session.Send(wire.Request{Final: []retrolog.Change{{Key: r.jobKey(), Version: version}}}, majority, true).Wait(ctx); err != nil {
			return err
		}
	}
	done, err := r.loadProgress(ctx, session)
	if !ours {
		r.tally.summary.Earlier = done
	}
	return err
}

// loadProgress finds the tasks that are due, and counts those done. Nothing of the job is tentative
// now. It asks a majority, since a node that lost the tail of its log serves until the coordinator has heard so.
func (r *run) loadProgress(ctx context.Context, session *quorum.Session) (count int, err error) {
	prefix, done := r.jobKey(), make([]hlc.Stamp, r.Tasks)
	err = session.Scan(ctx, prefix, prefix, session.N()/2+1, func(key string, versions retrolog.Versions) bool {
		kind, number, _ := strings.Cut(key[len(prefix):], "/")
		task, err := strconv.Atoi(number)
		switch mark := codec.NewReader(versions.Newest().Value).Stamp(); {
		case err != nil || task >= r.Tasks || mark.IsZero():
		case kind == "done": // which sorts first
			done[task], r.due[task] = mark, false
			count++
		case !mark.Before(done[task]):
			r.due[task] = true
		}
		return true
	})
	return count, err
}
