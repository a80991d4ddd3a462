package sim

import (
	"errors"
	"os"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// started returns how many nodes there have been.
func (w *world) started() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.nodes
}

func (w *world) addNode() {
	w.mu.Lock()
	id := w.nodes
	w.nodes++
	w.down[end{transport.RoleNode, id}] = true
	w.mu.Unlock()
	w.must((*store.Cluster)(w.cluster.Store()).StartNode(id))
	w.mu.Lock()
	defer w.mu.Unlock()
	w.down[end{transport.RoleNode, id}] = false
}

// removeNode asks until it is refused, or the node has left. It then switches the node off.
func (w *world) removeNode(node int) (left bool) {
	session := w.fabric.Connect(quorum.Config{}, nil)
	defer session.Close()
	for w.ctx.Err() == nil && !session.Ring().Membership.Left(node) {
		_, err := session.Ask(w.ctx, transport.Coordinator, func(id uint64) transport.Message { return &wire.RemoveNode{ID: id, Node: node} })
		if errors.Is(err, wire.ErrInvalid) {
			return false
		}
		time.Sleep(time.Second)
	}
	w.mu.Lock()
	w.removed |= quorum.Only(node)
	w.mu.Unlock()
	w.killNode(node, func() {})
	return true
}

// replaceNode is what an operator does on noticing that a host is gone. If the cluster could not have done without
// it, the node has only crashed.
func (w *world) replaceNode(node int, unnoticed time.Duration) {
	gone := false
	heal := w.killNode(node, func() {
		w.lose(node, func() { gone, w.gone = true, w.gone|quorum.Only(node) })
	})
	if time.Sleep(unnoticed); !gone {
		heal()
		return
	}
	// The removal is refused until the new node serves, and for good if another removal has made use of that.
	for refusals := 0; refusals == 0 || !w.removeNode(node); refusals++ {
		if refusals == 60 && w.stuck() { // the manual then has the node started on an empty directory
			w.must(os.RemoveAll(w.dir(node)))
			heal()
		} else if refusals%60 == 0 {
			w.addNode()
		}
		time.Sleep(time.Second)
	}
}

// stuck reports whether the coordinator would register no client.
func (w *world) stuck() bool {
	session := w.fabric.Connect(quorum.Config{}, nil)
	defer session.Close()
	standing, err := session.Coordinator(w.ctx)
	return err == nil && standing.Behind
}

// settled reports whether the nodes are the ones that the operator has asked for, and all serve.
func (w *world) settled(s *wire.Standing) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	m := s.Membership
	return s.Roster.Unread == 0 && !s.Behind && m != nil && m.Also == 0 && quorum.Set(m.Read) == (quorum.Only(w.nodes)-1)&^w.removed
}

func (f fault) movesKeys() bool {
	return f.Kind == addNode || f.Kind == removeNode || f.Kind == replaceNode
}
