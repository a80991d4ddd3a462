package runtime

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/quorum"
	"github.com/mulligan-kv/mulligan/internal/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A named job keeps its progress in the store, under reserved keys:
//
//	"\x00job/" NAME "\x00"           its number of tasks
//	"\x00job/" NAME "\x00done/" TASK  empty; written with the task's own writes
//
// So a task's mark of being done is undone, committed and recovered with it.

// ErrJobExists is wrapped by the error for a job whose name is taken.
var ErrJobExists = errors.New("the store already holds this job")

func (r *run) jobKey() string { return wire.Reserved + "job/" + r.Name + "\x00" }

func (r *run) doneKey(task int) string { return r.jobKey() + "done/" + strconv.Itoa(task) }

// claimName records the job in the store, unless its name is there already.
func (r *run) claimName(ctx context.Context, session *quorum.Session) error {
	majority := session.N()/2 + 1
	found, err := session.Read(ctx, []string{r.jobKey()}, majority, 0)
	if err != nil {
		return err
	}
	if !found.Values[0].Newest().Deleted() {
		return fmt.Errorf("%w: %q", ErrJobExists, r.Name)
	}
	record := retrolog.Version{
		Stamp: hlc.Stamp{Time: session.Clock.Now(), Origin: wire.NewPlainOrigin()},
		Value: strconv.AppendInt(nil, int64(r.Tasks), 10),
	}
	_, err = session.Send(wire.Request{Final: []retrolog.Change{{Key: r.jobKey(), Version: record}}}, majority, true).Wait(ctx)
	return err
}
