package quorum

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// leastDetourWait keeps a node that is only busy for a moment from getting every question twice.
const leastDetourWait = 500 * time.Millisecond

// A contact tells, for each node, what has happened since the node last answered over its own link. The sessions of one
// process and region share one, as they share their links.
type contact [MaxNodes]struct {
	asked    atomic.Pointer[time.Time] // when the node was first asked something, or nil
	detoured atomic.Bool               // the node has answered by way of the coordinator, while its own link seemed cut
}

// contacts are those of one process, by region.
type contacts struct {
	mu       sync.Mutex
	byRegion map[int]*contact
}

func newContacts() *contacts { return &contacts{byRegion: map[int]*contact{}} }

func (c *contacts) in(region int) *contact {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byRegion[region] == nil {
		c.byRegion[region] = &contact{}
	}
	return c.byRegion[region]
}

// send puts a question to a server. If that is a node which has long answered nothing, and the session takes detours,
// a copy also goes by way of the coordinator. The direct one shows when the link is back.
func (s *Session) send(to transport.Addr, question transport.Message) {
	s.sendDirect(to, question)
	if s.cfg.Detours && to.Role == transport.RoleNode && s.seemsCut(int(to.ID)) {
		s.Link.Send(transport.Coordinator, &wire.Detour{Client: s.addr, Node: int(to.ID), Message: question})
	}
}

// seemsCut reports whether node has long answered nothing over its own link.
func (s *Session) seemsCut(node int) bool {
	since := s.contact[node].asked.Load()
	return since != nil && time.Since(*since) >= max(s.round(), leastDetourWait)
}

// sendDirect sends a question over the server's own link, and notes when a node's silence began.
func (s *Session) sendDirect(to transport.Addr, question transport.Message) {
	if s.cfg.Detours && to.Role == transport.RoleNode && s.contact[to.ID].asked.Load() == nil {
		s.contact[to.ID].asked.Store(new(time.Now()))
	}
	s.Link.Send(to, question)
}

// sendPart sends one node its share of c. Bulky writes take a detour only once that has proved to work where the
// node's own link does not. Otherwise the load that makes a node slow would be copied onto the coordinator's links,
// ahead of the heartbeats there.
func (s *Session) sendPart(c *Call, p *part) {
	p.sentAt = s.lastID
	if c.bulky && !s.contact[p.node].detoured.Load() {
		s.sendDirect(transport.Node(p.node), p.request)
	} else {
		s.send(transport.Node(p.node), p.request)
	}
}

// noteContact takes in a message that has come over a node's own link. Only an answer shows that the link works both ways.
func (s *Session) noteContact(node int, m transport.Message) {
	switch m.(type) {
	case *wire.Reply, *wire.Synced:
		s.contact[node].asked.Store(nil)
		s.contact[node].detoured.Store(false)
	}
}
