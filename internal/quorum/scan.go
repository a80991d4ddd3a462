package quorum

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A cursor walks one node's keys a page at a time.
type cursor struct {
	node   int
	keys   []string
	values []retrolog.Versions
	next   string // where the next page starts
	more   bool
}

// Scan calls visit, in key order, with each key from start on that has prefix, until
// it returns false. Each key is read from at least r of its replicas. A node that does not
// answer is replaced by others, and the scan goes on where it was.
func (s *Session) Scan(ctx context.Context, prefix, start string, r int, visit func(string, retrolog.Versions) bool) error {
	usable := s.ring.Everyone()
	for {
		// Any this many nodes include r replicas of every key.
		need := s.ring.nodes - s.n + r
		s.mu.Lock()
		nodes := s.pick(usable, need)
		s.mu.Unlock()
		failed, err := s.Merge(ctx, nodes, prefix, start, func(key string, held []retrolog.Versions) bool {
			var merged retrolog.Versions
			for _, versions := range held {
				merged = merged.Merge(versions)
			}
			start = key + "\x00"
			return visit(key, merged)
		})
		if usable &^= failed; failed == 0 || usable.Len() < need {
			return err
		}
	}
}

// Merge scans nodes side by side from start on. It calls visit with each key and
// what each node holds, indexed by node. If a node fails, Merge says which.
func (s *Session) Merge(ctx context.Context, nodes Set, prefix, start string, visit func(key string, held []retrolog.Versions) bool) (failed Set, err error) {
	var cursors []*cursor
	for node := range nodes.All() {
		cursors = append(cursors, &cursor{node: node, next: start, more: true})
	}
	held := make([]retrolog.Versions, s.ring.nodes)
	for {
		for _, c := range cursors {
			if err := s.fill(ctx, c, prefix); ctx.Err() != nil {
				return 0, context.Cause(ctx)
			} else if err != nil {
				return Only(c.node), fmt.Errorf("node %d: %w", c.node, err)
			}
		}
		if cursors = slices.DeleteFunc(cursors, func(c *cursor) bool { return len(c.keys) == 0 }); len(cursors) == 0 {
			return 0, nil
		}
		key := cursors[0].keys[0]
		for _, c := range cursors {
			key = min(key, c.keys[0])
		}
		clear(held)
		for _, c := range cursors {
			if c.keys[0] == key {
				held[c.node], c.keys, c.values = c.values[0], c.keys[1:], c.values[1:]
			}
		}
		if !visit(key, held) {
			return 0, nil
		}
	}
}

// fill fetches the cursor's next page if it has used up the last.
func (s *Session) fill(ctx context.Context, c *cursor, prefix string) error {
	if len(c.keys) > 0 || !c.more {
		return nil
	}
	page, err := s.Ask(ctx, c.node, func(id uint64) transport.Message { return &wire.Scan{ID: id, Prefix: prefix, Start: c.next} })
	if err != nil {
		return err
	}
	c.keys, c.values, c.more = page.Keys, page.Values, page.More
	if len(c.keys) > 0 {
		c.next = c.keys[len(c.keys)-1] + "\x00"
	}
	return nil
}

// Newest returns a stamp at or after that of every write that all its replicas have.
func (s *Session) Newest(ctx context.Context) (newest hlc.Stamp, err error) {
	need := s.ring.nodes - s.n + 1 // so many include a replica of every key
	for _, node := range s.nearest {
		var reply *wire.Reply
		if reply, err = s.Ask(ctx, node, func(id uint64) transport.Message { return &wire.Status{ID: id} }); err != nil {
			continue
		}
		newest = hlc.Max(newest, reply.Extent.End.Stamp)
		if need--; need == 0 {
			return newest, nil
		}
	}
	return hlc.Stamp{}, cmp.Or(err, ErrUnavailable)
}

// Ask puts a question to one node, twice if need be, and returns its reply.
func (s *Session) Ask(ctx context.Context, node int, question func(id uint64) transport.Message) (*wire.Reply, error) {
	answer := make(chan *wire.Reply, 1)
	s.mu.Lock()
	s.lastID++
	id := s.lastID
	s.pages[id] = answer
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.pages, id)
	}()

	// The node has to go to its disk, which takes longer than a round trip.
	const diskTime = 2 * time.Second
	for range 2 {
		s.Link.Send(transport.Node(node), question(id))
		select {
		case reply := <-answer:
			if reply.Refusal != nil {
				return nil, reply.Refusal
			}
			return reply, nil
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case <-s.closed:
			return nil, ErrClosed
		case <-time.After(s.timeout + diskTime):
		}
	}
	return nil, ErrUnavailable
}
