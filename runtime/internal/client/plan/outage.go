package plan

import (
	"context"
	"errors"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
)

// AwaitCoordinator returns once the coordinator answers, or ctx has ended. If that is not soon, it tells onWait.
func AwaitCoordinator(ctx context.Context, h *engine.Host, onWait func(Wait)) error {
	session := h.Fabric.Connect(quorum.Config{}, nil)
	defer session.Close()
	_, err := outwait(ctx, h, session, onWait)
	return err
}

// outwait is AwaitCoordinator on a session, and reports whether it had to wait.
func outwait(ctx context.Context, h *engine.Host, session *quorum.Session, onWait func(Wait)) (waited bool, err error) {
	soon, cancel := context.WithTimeoutCause(ctx, 2*session.Timing().RetryTimeout(), kv.ErrUnavailable)
	defer cancel()
	for _, err = session.Coordinator(soon); errors.Is(err, kv.ErrUnavailable) && ctx.Err() == nil; _, err = session.Coordinator(ctx) {
		if waited {
			continue
		}
		waited = true
		h.Log.Warn("waiting for the coordinator")
		if onWait != nil {
			onWait(Wait{Coordinator: true})
		}
	}
	if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	return waited, err
}
