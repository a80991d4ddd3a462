package quorum

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// Scan calls visit with each key of the scan's span, until it returns false. Each key is read from at least r of its replicas.
// A node that does not answer is replaced by others, and the scan goes on where it was.
func (s *Session) Scan(ctx context.Context, scan wire.Scan, r int, visit func(string, retrolog.Versions) bool) error {
	var broken Set
	for {
		s.mu.Lock()
		ring := s.ring
		// Any this many nodes include r replicas of every key.
		usable, need := ring.Everyone()&^s.unread&^broken, max(0, ring.Nodes()-s.n)+r
		nodes := s.pick(usable, need)
		s.mu.Unlock()
		if nodes.Len() < need {
			return ErrUnavailable
		}
		failed, err := s.Merge(ctx, ring, nodes, scan, func(key string, held []retrolog.Versions) bool {
			scan.Span = scan.Span.After(key)
			return visit(key, Union(held))
		})
		if err != nil && ctx.Err() == nil && s.Ring() != ring {
			continue
		} else if broken |= failed; failed == 0 || (usable&^failed).Len() < need {
			return err
		}
	}
}

// Union merges what several nodes hold of one key.
func Union(held []retrolog.Versions) (merged retrolog.Versions) {
	for _, versions := range held {
		if !versions.Same(merged) {
			merged = merged.Merge(versions)
		}
	}
	return merged
}

// Merge scans some of the ring's nodes side by side. It calls visit with each key and what each node holds, indexed by
// node. If a node fails, Merge says which. One that has a later ring fails with [wire.ErrMoving].
func (s *Session) Merge(ctx context.Context, ring *Ring, nodes Set, scan wire.Scan, visit func(key string, held []retrolog.Versions) bool) (failed Set, err error) {
	scan.Membership = ring.Membership.Version
	var cursors []*cursor
	for node := range nodes.All() {
		c := s.newCursor(ctx, node, scan)
		defer c.pages.Close()
		cursors = append(cursors, c)
	}
	held := make([]retrolog.Versions, len(ring.Membership.Nodes))
	for {
		for _, c := range cursors {
			if err := c.fill(); ctx.Err() != nil {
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
			if scan.Span.Compare(c.keys[0], key) < 0 {
				key = c.keys[0]
			}
		}
		clear(held)
		current := false
		for _, c := range cursors {
			if c.keys[0] != key {
				continue
			} else if ring.Current(c.node, key, s.n) {
				held[c.node], current = c.values[0], true
			}
			c.keys, c.values = c.keys[1:], c.values[1:]
		}
		if current && !visit(key, held) {
			return 0, nil
		}
	}
}

// A cursor walks one node's keys a page at a time.
type cursor struct {
	node   int
	pages  *Pages
	keys   []string
	values []retrolog.Versions
}

func (s *Session) newCursor(ctx context.Context, node int, scan wire.Scan) *cursor {
	// The reader of a view is likely to want all of it. Any other scan has one small page first.
	if scan.View != nil && scan.Limit == 0 {
		scan.Bytes = s.PageBytes()
	}
	ask := func(ctx context.Context, last *wire.Reply) (*wire.Reply, error) {
		if last != nil {
			scan.Span = scan.Span.After(last.Keys[len(last.Keys)-1])
		}
		if last != nil && scan.Limit == 0 {
			scan.Bytes = s.PageBytes()
		}
		return s.Ask(ctx, transport.Node(node), func(id uint64) transport.Message {
			question := scan
			question.ID = id
			return &question
		})
	}
	return &cursor{node: node, pages: NewPages(ctx, ask, scan.Limit == 0)}
}

// fill takes the cursor's next page if it has used up the last.
func (c *cursor) fill() error {
	if len(c.keys) > 0 {
		return nil
	}
	page, err := c.pages.Next()
	if page != nil {
		c.keys, c.values = page.Keys, page.Values
	}
	return err
}

func status(id uint64) transport.Message { return &wire.Status{ID: id} }

// Coordinator returns how the coordinator stands.
func (s *Session) Coordinator(ctx context.Context) (*wire.Standing, error) {
	reply, err := s.Ask(ctx, transport.Coordinator, status)
	if err != nil {
		return nil, fmt.Errorf("the coordinator: %w", err)
	}
	return reply.Standing, nil
}

// Newest returns a stamp at or after that of every write that all its replicas have.
func (s *Session) Newest(ctx context.Context) (newest hlc.Stamp, err error) {
	s.mu.Lock()
	need := max(0, s.ring.Nodes()-s.n) + 1 // so many include a replica of every key
	unread, nearest := s.unread, s.nearest()
	s.mu.Unlock()
	for _, node := range nearest {
		if unread.Has(node) {
			continue
		}
		var reply *wire.Reply
		if reply, err = s.Ask(ctx, transport.Node(node), status); err != nil {
			continue
		}
		newest = hlc.Max(newest, reply.Standing.Extent.End.Stamp)
		if need--; need == 0 {
			return newest, nil
		}
	}
	return hlc.Stamp{}, cmp.Or(err, ErrUnavailable)
}

// Ask puts a question to one process, and repeats it each round until the answer comes. It
// gives up after several rounds in which it has not even heard that one is coming.
func (s *Session) Ask(ctx context.Context, to transport.Addr, question func(id uint64) transport.Message) (*wire.Reply, error) {
	return s.ask(ctx, to, 8, question)
}

// AskBriefly is Ask for a caller who can turn to another node instead.
func (s *Session) AskBriefly(ctx context.Context, node int, question func(id uint64) transport.Message) (*wire.Reply, error) {
	return s.ask(ctx, transport.Node(node), 2, question)
}

func (s *Session) ask(ctx context.Context, to transport.Addr, silentRounds int, question func(id uint64) transport.Message) (*wire.Reply, error) {
	replies := make(chan *wire.Reply, 4)
	s.mu.Lock()
	s.lastID++
	id := s.lastID
	s.questions[id] = replies
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.questions, id)
	}()

	round := time.NewTicker(max(s.round(), time.Millisecond))
	defer round.Stop()
	asked, began := question(id), time.Now()
	s.send(to, asked)
	for silent := 0; silent < silentRounds; {
		select {
		case reply := <-replies:
			if silent, began = 0, time.Now(); reply.Refusal != nil {
				return nil, reply.Refusal
			} else if !reply.Pending {
				return reply, reply.Answers(asked)
			}
		case <-round.C:
			if err := s.fabric.Banned(); err != nil {
				return nil, err
			}
			silent++
			round.Reset(max(s.round(), time.Millisecond))
			s.send(to, question(id))
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case <-s.closed:
			return nil, ErrClosed
		}
	}
	return nil, silence(time.Since(began))
}

// A silence is ErrUnavailable without its words, which are about quorums.
type silence time.Duration

func (s silence) Error() string {
	return fmt.Sprint("no answer in ", time.Duration(s).Round(100*time.Millisecond))
}

func (silence) Unwrap() error { return ErrUnavailable }
