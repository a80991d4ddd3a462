package client

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A quick task would spend most of its time waiting for its nearest node. So a client fetches for its next tasks in one request,
// runs them from that and from its own writes, and sends their writes together. Each attempt keeps its own stamp and fate, and
// a row that has gone stale is found out as any stale read is. Rows are kept for only a few times as long as they took to fetch,
// so a slow task reads and writes as if there were no lookahead.

// A lookahead is guarded by its client's lock.
type lookahead struct {
	rows      map[string]row
	floor     hlc.Stamp // how much was settled before the first was fetched
	undecided hlc.Stamp // as in quorum.Result
	expires   time.Time
	used      int // by so many tasks
	weight    int // of their values, for each task that they were fetched for

	unsent  []*attempt
	writes  []retrolog.Change // theirs
	size    int               // of those
	unheard []*attempt        // one of each request that the worker has yet to wait for

	declared map[int]Keys // of the tasks fetched for; the worker's own
}

type row struct {
	version hlc.Stamp
	node    int
	at      monitor.Instant
	value   []byte
	fold    *retrolog.Fold
}

// The bounds on one request.
const (
	maxAheadTasks  = 512
	maxAheadBytes  = 256 << 10 // of keys to read, or of writes
	maxAheadValues = 4 << 20   // to read, as far as the last request shows
)

// looksAhead is false where each operation is to be seen by itself: by locks, quorums, monitors of cuts, and jobs that time the store.
func (c *client) looksAhead(tx *Tx) bool {
	r := c.run
	return !tx.locking && tx.r == 1 && tx.w == 1 && !r.service && !r.monitored && r.Repeat == 0 && !r.cautious.Load()
}

// expire drops the rows if they are too old.
func (l *lookahead) expire(now time.Time) {
	if l.rows != nil && now.After(l.expires) {
		l.rows = nil
	}
}

func (c *client) keysOf(task int) Keys {
	if keys, ok := c.ahead.declared[task]; ok {
		return keys
	} else if c.run.Keys != nil {
		return c.run.Keys(task)
	}
	return Keys{}
}

// recall takes keys from the lookahead, if it has them all and none is undone.
func (tx *Tx) recall(keys []string) bool {
	c := tx.client
	c.mu.Lock()
	defer c.mu.Unlock()
	return tx.take(keys, func(key string) (row, bool) {
		r, ok := c.ahead.rows[key]
		_, undone := c.undone[r.version]
		return r, ok && !undone
	})
}

func (tx *Tx) take(keys []string, find func(key string) (row, bool)) bool {
	c, had := tx.client, len(tx.fetched)
	tx.fetched = slices.Grow(tx.fetched, len(keys))
	var undecided hlc.Stamp
	for _, key := range keys {
		r, ok := find(key)
		if !ok {
			tx.fetched = tx.fetched[:had]
			return false
		}
		if v := r.version; v.After(c.marks.Decided) && !v.After(c.ahead.undecided) && v.Origin != tx.origin && !wire.Plain(v) {
			undecided = hlc.Max(undecided, v)
		}
		tx.fetched = append(tx.fetched, fetched{Read: monitor.Read{Key: key, Version: r.version, Node: r.node, At: r.at}, value: r.value, fold: r.fold})
	}
	for i := had; tx.index != nil && i < len(tx.fetched); i++ {
		tx.index[tx.fetched[i].Key] = i
	}
	if !undecided.IsZero() && tx.wary(undecided) {
		tx.cancel(stepAside{undecided})
	}
	return true
}

// upcoming returns keys, and after them the others that the client's next tasks declare.
func (c *client) upcoming(keys []string) []string {
	c.mu.Lock()
	l := &c.ahead
	next := c.backlog.peek(min(4*l.used, maxAheadTasks, maxAheadValues/(l.weight+1), int(c.reach)-c.undecided()))
	c.mu.Unlock()
	if len(next) == 0 {
		l.declared = nil
		return keys
	}
	all, size, known := make([]string, 0, 4*len(keys)), 0, map[string]struct{}{}
	add := func(keys []string) {
		for _, key := range keys {
			if _, ok := known[key]; !ok {
				all, size, known[key] = append(all, key), size+len(key), struct{}{}
			}
		}
	}
	add(keys)
	declared := make(map[int]Keys, len(next))
	for i := 0; i < len(next) && size < maxAheadBytes; i++ {
		theirs := c.keysOf(next[i])
		if declared[next[i]] = theirs; checkReads(theirs.Reads) == nil { // or else that task will fail for it
			add(theirs.Reads)
		}
	}
	if l.declared = declared; wire.CheckSize(all, nil) != nil {
		return keys
	}
	return all
}

// refill fetches keys by way of the lookahead. If they are the task's declared ones, it begins afresh, and fetches for the next tasks too.
func (tx *Tx) refill(keys []string, declared bool) error {
	c, l, all := tx.client, &tx.client.ahead, keys
	c.mu.Lock()
	c.flush()
	floor, unheard := c.marks.Settled, l.unheard
	c.mu.Unlock()
	if declared {
		all = c.upcoming(keys)
	}
	began := time.Now()
	result, err := tx.read(all)
	// The read has followed the client's writes without waiting for them. If they are not there yet, it may lack them.
	early := slices.ContainsFunc(unheard, func(a *attempt) bool { return !a.call.Answered() })
	if c.settle(tx.ctx); err == nil && early {
		began = time.Now()
		result, err = tx.read(all)
	}
	if err = cmp.Or(err, tx.count(keys)); err != nil {
		return err
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if tx.ctx.Err() != nil { // as it is if the registration has ended
		return context.Cause(tx.ctx)
	}
	if now := time.Now(); declared || l.rows == nil {
		l.rows, l.floor, l.undecided, l.used = make(map[string]row, len(all)), floor, hlc.Stamp{}, 1
		l.expires = now.Add(min(max(8*now.Sub(began), time.Millisecond), c.session.Timing().Patience()/4))
	}
	l.undecided = hlc.Max(l.undecided, result.Undecided)
	size := 0
	for i, key := range all {
		newest := result.Values[i].Newest()
		size += len(newest.Value)
		l.rows[key] = row{newest.Stamp, result.Node(i), tx.asked, newest.Value, newest.Fold}
	}
	if declared {
		l.weight = size / (1 + len(l.declared))
	}
	tx.take(keys, func(key string) (row, bool) { return l.rows[key], true })
	return context.Cause(tx.ctx)
}

// post has a's writes sent with those of the attempts around it.
func (c *client) post(a *attempt, writes []retrolog.Change, user int) {
	l, size := &c.ahead, 0
	for i := range writes {
		w := &writes[i]
		if size += len(w.Key) + len(w.Version.Value); w.Version.Delta {
			delete(l.rows, w.Key)
		} else if l.rows != nil && i < user {
			l.rows[w.Key] = row{version: a.stamp, node: c.session.Nearest(), at: monitor.Instant(a.stamp.Time), value: w.Version.Value}
		}
	}
	if l.size+size > maxAheadBytes {
		c.flush()
	}
	l.unsent, l.writes, l.size = append(l.unsent, a), append(l.writes, writes...), l.size+size
	if l.expire(a.stamped); l.rows == nil && a.stamped.Sub(a.began) > c.session.Timing().Nearest {
		c.flush()
	}
}

// flush sends the writes that have been posted. No report may go before it.
func (c *client) flush() {
	l := &c.ahead
	if len(l.unsent) == 0 {
		return
	}
	call := c.session.Send(wire.Request{Tentative: l.writes}, 1, false)
	for _, a := range l.unsent {
		a.call = call
	}
	l.unheard, l.unsent, l.writes, l.size = append(l.unheard, l.unsent[0]), nil, nil, 0
}

// settle waits until a replica has each write that has been posted.
func (c *client) settle(ctx context.Context) {
	c.mu.Lock()
	c.flush()
	unheard := c.ahead.unheard
	c.mu.Unlock()
	for _, a := range unheard {
		if c.replicate(ctx, a); ctx.Err() != nil {
			return
		}
	}
	c.mu.Lock()
	c.ahead.unheard = c.ahead.unheard[len(unheard):]
	c.mu.Unlock()
}
