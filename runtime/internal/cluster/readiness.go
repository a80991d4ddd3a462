package cluster

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// Readiness is runtime.Readiness.
type Readiness struct{ server atomic.Pointer[server] }

// Check is as in runtime.Readiness.
func (r *Readiness) Check(ctx context.Context) error {
	s := r.server.Load()
	if s == nil {
		return errors.New("the server is starting, or has stopped")
	}
	session := s.net.Fabric().Connect(quorum.Config{}, nil)
	defer session.Close()
	if s.self.Role == transport.RoleNode {
		return checkNode(ctx, session, s.self.ID)
	}
	if s.standby.Load() {
		return nil
	}
	reply, err := session.Ask(ctx, transport.Coordinator, func(id uint64) transport.Message { return &wire.Status{ID: id, Checkup: true} })
	switch {
	case err != nil:
		return fmt.Errorf("the coordinator has not opened its journal: %w", err)
	case reply.Standing.Behind:
		return errors.New("the coordinator is waiting for the nodes")
	}
	return nil
}

func checkNode(ctx context.Context, session *quorum.Session, node int) error {
	reply, err := session.Ask(ctx, transport.Node(node), func(id uint64) transport.Message { return &wire.Admin{ID: id} })
	switch {
	case err != nil:
		return fmt.Errorf("the node's store is not open: %w", err)
	case reply.Standing.OutOfTouch: // so it cannot know what it has missed
		return errors.New("the node has not heard that the coordinator counts on it")
	case reply.Standing.Behind:
		return errors.New("the node is catching up")
	}
	return nil
}

// follow has r tell of s, or of no server if s is nil. A nil r does nothing.
func (r *Readiness) follow(s *server) {
	if r != nil {
		r.server.Store(s)
	}
}
