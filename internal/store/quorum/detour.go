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

// A contact has, for each node, when it was first asked something since it last answered over its own link, or nil. The
// sessions of one process and region share one, as they share their links.
type contact [MaxNodes]atomic.Pointer[time.Time]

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
	s.Link.Send(to, question)
	if !s.cfg.Detours || to.Role != transport.RoleNode {
		return
	}
	since := s.contact[to.ID].Load()
	if since == nil {
		s.contact[to.ID].Store(new(time.Now()))
	} else if time.Since(*since) >= max(s.round(), leastDetourWait) {
		s.Link.Send(transport.Coordinator, &wire.Detour{Client: s.addr, Node: int(to.ID), Message: question})
	}
}

// noteContact takes in a message that has come over a node's own link. Only an answer shows that the link works both ways.
func (s *Session) noteContact(node int, m transport.Message) {
	switch m.(type) {
	case *wire.Reply, *wire.Synced:
		s.contact[node].Store(nil)
	}
}
