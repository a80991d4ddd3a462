package client

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/kv"
)

// AwaitCoordinator returns once the coordinator answers, or ctx has ended. If that is not soon, it tells onWait.
func (h *Host) AwaitCoordinator(ctx context.Context, onWait func(Wait)) error {
	session := h.Fabric.Connect(quorum.Config{}, nil)
	defer session.Close()
	_, err := h.outwait(ctx, session, onWait)
	return err
}

// outwait is AwaitCoordinator on a session, and reports whether it had to wait.
func (h *Host) outwait(ctx context.Context, session *quorum.Session, onWait func(Wait)) (waited bool, err error) {
	soon, cancel := context.WithTimeoutCause(ctx, 2*session.Timing().Patience(), kv.ErrUnavailable)
	defer cancel()
	for _, err = session.Coordinator(soon); errors.Is(err, kv.ErrUnavailable) && ctx.Err() == nil; _, err = session.Coordinator(ctx) {
		if waited {
			continue
		}
		waited = true
		if h.Log.Warn("waiting for the coordinator"); onWait != nil {
			onWait(Wait{Coordinator: true})
		}
	}
	if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	return waited, err
}

// coordinatorSilent is kv.ErrUnavailable without its words, which are about replicas.
type coordinatorSilent time.Duration

func (d coordinatorSilent) Error() string {
	return fmt.Sprintf("the coordinator has been silent for %v", time.Duration(d).Round(time.Second))
}

func (coordinatorSilent) Unwrap() error { return kv.ErrUnavailable }
