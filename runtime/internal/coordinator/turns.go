package coordinator

import (
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// Engines take turns at the keys that they contest. Package contention decides which keys those are, and how long a turn
// lasts. The coordinator only pools the engines' lists and passes the turn round. No promise rests on any of it.

// turns is the coordinator's side of that.
type turns struct {
	contested []protocol.Scope // as in protocol.Turn
	number    uint64           // of the latest turn
	holder    *clientState     // the engine that was given the latest turn
	active    bool             // the holder has not given it back
	last      hlc.Stamp        // of the holder's last attempt when it gave the turn back

	// spoiledBy is the last rollback to undo an attempt that was made in a turn. It is zero once a turn has begun since.
	spoiledBy uint64
}

// spoil notes that a rollback undoes an attempt that was made in a turn.
func (t *turns) spoil(rollback uint64) { t.spoiledBy = rollback }

// passTurn pools the bids, and gives a free turn to the next engine in rotation that is waiting.
func (c *coordinator) passTurn() {
	t := &c.turns
	t.contested = c.pool(func(m *clientState) []protocol.Scope { return m.bid.Contested })
	place := slices.Index(c.clients, t.holder)
	if t.active && place >= 0 && t.holder.bid.Finished < t.number {
		return
	}
	if t.active && place >= 0 {
		t.last = t.holder.last
	}
	t.active = false
	// A turn reads what the last one wrote, without waiting for its fate. So one loss could doom turn after turn for ever.
	// To break that chain, the next turn waits until the nodes have undone it all.
	if t.spoiledBy != 0 && (c.swapped() < t.spoiledBy || place >= 0 && c.marks.Decided.Before(t.last)) {
		return
	}
	for i := range c.clients {
		next := c.clients[(place+1+i)%len(c.clients)]
		if next.bid.Waiting {
			t.holder, t.active, t.spoiledBy = next, true, 0
			t.number++
			return
		}
	}
}

// pool returns the scopes that pick gives for all the engines together.
func (c *coordinator) pool(pick func(*clientState) []protocol.Scope) []protocol.Scope {
	var scopes []protocol.Scope
	for _, m := range c.clients {
		scopes = append(scopes, pick(m)...)
	}
	return protocol.Pool(scopes)
}

// turnOf returns what m is to be told of the turns.
func (c *coordinator) turnOf(m *clientState) protocol.Turn {
	t := &c.turns
	turn := protocol.Turn{Contested: t.contested}
	if t.active && t.holder == m {
		turn.Number = t.number
		turn.Held = c.pool(func(other *clientState) []protocol.Scope {
			if other == m {
				return nil
			}
			return other.bid.Held
		})
		turn.Awaited = slices.ContainsFunc(c.clients, func(other *clientState) bool { return other != m && other.bid.Waiting })
	}
	return turn
}
