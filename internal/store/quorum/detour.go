package quorum

import (
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// leastDetourWait keeps a node that is only busy for a moment from getting every request twice.
const leastDetourWait = 500 * time.Millisecond

// send sends request to node. If the session is a job's client and the node has long answered nothing, a copy also goes
// by way of the coordinator. The direct one shows when the link is back. The caller holds s.mu.
func (s *Session) send(node int, request *wire.Request) {
	s.Link.Send(transport.Node(node), request)
	since := s.unanswered[node]
	if since.IsZero() {
		s.unanswered[node] = time.Now()
	} else if request.Epoch != 0 && time.Since(since) >= max(s.round(), leastDetourWait) {
		s.Link.Send(transport.Coordinator, &wire.Detour{Client: s.addr, Node: node, Message: request})
	}
}
