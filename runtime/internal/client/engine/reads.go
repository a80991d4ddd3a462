package engine

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/scheduler"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
)

// A quick task would spend most of its time waiting for its nearest node. So attempts that miss the overlay at the same moment share
// one request, which also fetches for the next tasks. A row that has gone stale is found out as any stale read is. Rows are kept for
// only a few times as long as they took to fetch, so a slow task reads afresh. They are kept longer while nobody else is
// expected to write them.

// The bounds on one request.
const (
	maxAheadTasks   = 512
	maxBatchBytes   = 256 << 10 // of keys to read, or of writes
	maxAheadValues  = 4 << 20   // as far as the last request shows
	maxOverlayBytes = 32 << 20  // beyond which rows are kept only briefly
)

// reads is the engine's state of fetching.
type reads struct {
	serial   uint64          // counts the requests
	fetching int             // of those, so many are unanswered
	stale    uint64          // the serial of the last request whose rows no task may use
	open     map[bool]*batch // the requests that have yet to be sent, by whether they are bare
	// A request has fetched ahead for at most so many tasks. The last had so many bytes of values for each.
	ahead, weight int
	aheadTook     time.Duration // how long the last request took that fetched ahead
	life          time.Duration // of the last rows
	lost          bool          // an attempt has been doomed
	roots         map[string]root
}

// A root is the newest final version of a key, as it lately was.
type root struct {
	retrolog.Version
	fetched time.Time
}

// A batch is one request for rows.
type batch struct {
	keys    []string
	place   map[string]int // in keys
	size    int            // of keys
	tasks   int            // that it fetches ahead for
	waiters int
	cancel  context.CancelFunc
	done    chan struct{} // closed when rows and err are set
	rows    []txn.Row
	err     error
}

func (b *batch) add(keys ...string) {
	for _, key := range keys {
		if _, known := b.place[key]; !known {
			b.place[key], b.keys, b.size = len(b.keys), append(b.keys, key), b.size+len(key)
		}
	}
}

// buffered reports whether attempts may share rows and requests.
func (e *Engine) buffered() bool {
	return !e.cfg.Unbuffered && !e.takesLocks() && e.cfg.R == 1 && e.cfg.W == 1 && !e.cautious
}

// Refresh keeps every task from using the rows that have been fetched so far.
func (e *Engine) Refresh() { e.reads.stale = e.reads.serial }

// A store is the txn.Store of one attempt. Its methods are called without the lock.
type store struct{ *Attempt }

func (s store) Read(keys []string, bare bool, accept func(txn.Row)) error {
	if s.locking != nil && s.locking.rows != nil {
		for _, row := range s.locking.rows {
			accept(row)
		}
		s.locking.rows = nil
		return nil
	}
	// As a rule the overlay has every key, and rest is then empty.
	rest, missing, err := s.readOverlay(keys, bare, accept)
	if err != nil || len(rest) == 0 {
		return err
	}
	defer s.endWait(s.beginWait())
	rows, whole, err := s.fetch(missing, bare)
	if err == nil && !whole {
		s.engine.awaitWrites(s.ctx, s.reg)
		rows, _, err = s.fetch(missing, bare)
	}
	for i := 0; err == nil && i < len(rest); i++ {
		if rest[i].Key == "" {
			rest[i], rows = rows[0], rows[1:]
		}
		accept(rest[i])
	}
	return err
}

// beginWait and endWait keep the time spent on the store apart from the task's own.
func (s store) beginWait() time.Time {
	s.inStore.Store(true)
	return time.Now()
}

func (s store) endWait(began time.Time) {
	s.waited += max(time.Since(began), 1)
	s.inStore.Store(false)
}

// readOverlay accepts rows from the overlay, up to the first key that it lacks. It returns the rows of the keys from there on, with an
// empty row for each key that is missing.
func (s store) readOverlay(keys []string, bare bool, accept func(txn.Row)) (rest []txn.Row, missing []string, _ error) {
	e, now := s.engine, time.Now()
	e.mu.Lock()
	defer e.mu.Unlock()
	if s.ctx.Err() != nil {
		return nil, nil, context.Cause(s.ctx)
	}
	// To go on would waste the run: it would miss what the claim's holder is about to write. A transaction does go on, since how it
	// is run again depends on whether it writes.
	if !bare && s.locking == nil && !e.cfg.Join.Service && s.task.ticket.Keys.Len() == 0 && e.scheduler.Conflicts(scheduler.Keys{Reads: keys}) {
		s.refused = keys
		return nil, nil, errClaimed
	}
	if s.turn != 0 && !s.contested && e.contested.Any() {
		s.contested = slices.ContainsFunc(keys, e.contested.Has)
	}
	if !e.buffered() {
		return make([]txn.Row, len(keys)), keys, nil
	}
	for _, key := range keys {
		switch row, ok := s.reg.overlay.Get(key, max(s.task.since, e.reads.stale), now); {
		case !ok:
			rest, missing = append(rest, txn.Row{}), append(missing, key)
		case rest != nil:
			rest = append(rest, row)
		default:
			accept(row)
		}
	}
	return rest, missing, nil
}

// fetch reads keys from the store. It returns false for whole if a row lacks a delta of this engine's.
func (s store) fetch(keys []string, bare bool) (rows []txn.Row, whole bool, _ error) {
	e, ahead := s.engine, s.upcoming()
	e.mu.Lock()
	b := e.join(s.Attempt, keys, bare)
	lasts := time.Now().Add(e.reads.life / 2) // a row that is about to expire is fetched again
	for i := 0; i < len(ahead) && b.size < maxBatchBytes; i++ {
		t := ahead[i]
		for _, key := range t.keys.Reads {
			if !s.reg.overlay.Has(key, max(t.since, e.reads.stale), lasts) {
				b.add(key)
			}
		}
		t.fetchedAfter, t.fetchedUntil = e.reads.serial, lasts
		b.tasks++
	}
	e.mu.Unlock()
	select {
	case <-b.done:
	case <-s.ctx.Done():
	}

	e.mu.Lock()
	defer e.mu.Unlock()
	b.waiters--
	if s.ctx.Err() != nil {
		if b.waiters == 0 {
			b.cancel()
		}
		return nil, false, context.Cause(s.ctx)
	} else if b.err != nil {
		return nil, false, b.err
	}
	rows, whole = make([]txn.Row, len(keys)), true
	for i, key := range keys {
		var covered bool
		if rows[i], covered = s.reg.overlay.Cover(b.rows[b.place[key]]); !covered {
			whole, s.saw = false, hlc.Stamp{}
		}
	}
	return rows, whole, nil
}

// upcoming declares and returns the next tasks that need their rows fetched, if the attempt is fetching its own declared keys.
func (s store) upcoming() (tasks []*Task) {
	const mostKeys = 1 << 12 // a task with more fetches by itself
	e, now := s.engine, time.Now()
	if !e.cfg.Declared || !s.called.IsZero() {
		return nil
	}
	e.mu.Lock()
	r := &e.reads
	if e.buffered() && r.fetching == 0 { // or else that request may have them
		usable := int(r.life/(e.cost.usual+time.Microsecond)) * len(e.crew.workers) / 2
		tasks = e.upcoming(min(4*r.ahead+4, maxAheadTasks, maxAheadValues/(r.weight+1), usable))
		tasks = slices.DeleteFunc(tasks, func(t *Task) bool { return t.fetchedAfter >= max(t.since, r.stale) && now.Before(t.fetchedUntil) })
	}
	undeclared := slices.DeleteFunc(slices.Clone(tasks), func(t *Task) bool { return t.declared })
	e.mu.Unlock()
	keys, names := make([]scheduler.Keys, len(undeclared)), make([]string, len(undeclared))
	for i, t := range undeclared {
		keys[i], names[i] = t.Work.Declare()
	}
	e.mu.Lock()
	for i, t := range undeclared {
		t.declare(keys[i], names[i])
	}
	e.mu.Unlock()
	return slices.DeleteFunc(tasks, func(t *Task) bool { return len(t.keys.Reads) > mostKeys || txn.CheckReads(t.keys.Reads) != nil })
}

// join adds keys to a request that has yet to be sent, and returns it.
func (e *Engine) join(a *Attempt, keys []string, bare bool) *batch {
	// Where some node lacks some keys, a shared request would have each attempt wait for the farthest key of any.
	shared := e.buffered() && e.session.N() >= e.session.Ring().Nodes() && len(keys) < 1<<10 && a.reg == e.reg
	b := e.reads.open[bare]
	if !shared || b == nil || b.size >= maxBatchBytes || b.waiters == 0 {
		b = &batch{place: make(map[string]int, len(keys)), done: make(chan struct{})}
		var ctx context.Context
		ctx, b.cancel = context.WithCancel(context.Background())
		reg, r := a.reg, a.r
		e.reads.fetching++
		e.sending.Go(func() { e.send(ctx, reg, b, bare, r) })
	}
	if shared {
		e.reads.open[bare] = b
	}
	b.add(keys...)
	b.waiters++
	return b
}

// send fetches a batch into the overlay. It is called without the lock.
func (e *Engine) send(ctx context.Context, reg *registration, b *batch, bare bool, quorum int) {
	defer close(b.done)
	defer b.cancel()
	runtime.Gosched() // attempts that are about to read may join
	e.mu.Lock()
	r := &e.reads
	if r.open[bare] == b {
		delete(r.open, bare)
	}
	r.serial++
	fetch := reg.overlay.Begin(r.serial, reg.Marks().Settled)
	e.mu.Unlock()

	began, asked := time.Now(), e.wallTime()
	result, err := e.ask(ctx, wire.Request{Reads: b.keys, Bare: bare, Reader: e.reader(reg)}, quorum)
	size := 0
	if b.err = err; err == nil {
		b.rows = rowsOf(b.keys, result, 0, asked)
	}
	for i := range b.rows {
		size += len(b.rows[i].Value)
	}

	e.mu.Lock()
	defer e.mu.Unlock()
	now := time.Now()
	r.fetching--
	r.life = min(max(8*now.Sub(began), time.Millisecond), e.Timing().RetryTimeout()/4)
	if e.cfg.Planned && !r.lost && reg.overlay.Size() < maxOverlayBytes {
		r.life = 4 * e.Timing().RetryTimeout()
	}
	if b.tasks > 0 {
		r.aheadTook = now.Sub(began)
		reg.turn.AllowForFetch(r.aheadTook, e.Timing())
	}
	if b.tasks > 0 || r.ahead == 0 {
		r.ahead, r.weight = max(r.ahead, b.tasks), size/(1+b.tasks)
	}
	if bare || !e.buffered() {
		reg.overlay.End(fetch, nil, now)
	} else {
		reg.overlay.End(fetch, b.rows, now.Add(r.life))
	}
}

// rowsOf returns the rows of keys, whose values start at offset in result.
func rowsOf(keys []string, result *quorum.Result, offset int, asked monitor.Instant) []txn.Row {
	rows := make([]txn.Row, len(keys))
	for i, key := range keys {
		v := result.Values[offset+i].Newest()
		rows[i] = txn.Row{Read: monitor.Read{Key: key, Version: v.Stamp, Node: result.Node(offset + i), At: asked}, Value: v.Value, Fold: v.Fold}
	}
	return rows
}

func (e *Engine) wallTime() monitor.Instant {
	return monitor.Instant(hlc.FromWall(e.session.Link.Now()))
}

// reader returns the wire.Request.Reader of a registration's requests.
func (e *Engine) reader(reg *registration) hlc.Origin {
	if e.cfg.Undoable() {
		return reg.Welcome().Origin
	}
	return 0
}

// ask reads from r replicas, however long they are away. It needs no lock.
func (e *Engine) ask(ctx context.Context, request wire.Request, r int) (*quorum.Result, error) {
	for {
		result, err := e.session.Read(ctx, request, r)
		if !errors.Is(err, quorum.ErrUnavailable) || ctx.Err() != nil { // each try takes many rounds, which is wait enough
			return result, err
		}
	}
}

func (s store) List(span retrolog.Span, limit int) (keys []string, more bool, _ error) {
	defer s.endWait(s.beginWait())
	s.engine.awaitWrites(s.ctx, s.reg) // or the node may lack the engine's own last keys
	err := s.engine.list(s.execution, span, limit, func(key string) bool {
		keys = append(keys, key)
		return len(keys) < limit
	})
	return keys, len(keys) == limit, err
}

// list visits the store's keys in span, which come so many to a page. It needs no lock.
func (e *Engine) list(x *execution, span retrolog.Span, page int, visit func(key string) bool) error {
	listing := &wire.Listing{Epoch: wire.EpochOf(x.reg.Welcome().Origin), Since: x.tx.Floor}
	scan := wire.Scan{Span: span, Limit: page, Listing: listing}
	return e.session.Scan(x.ctx, scan, x.r, func(key string, _ retrolog.Versions) bool { return visit(key) })
}

func (s store) Nearest() int { return s.engine.session.Nearest() }

// TakesDeltas is false unless objections are heeded, which alone keep the replicas the same. A node that is catching up has
// nothing to add to, and under locks some replica of a majority must have the whole result.
func (s store) TakesDeltas() bool {
	e := s.engine
	e.mu.Lock()
	defer e.mu.Unlock()
	overwrote := s.task.setbacks != nil && s.task.overwrote > 0
	return e.cfg.Undoable() && s.locking == nil && !overwrote && !e.session.CatchingUp()
}

func (s store) ReadFinal(keys []string) ([]retrolog.Version, error) {
	const maxRoots, maxRootBytes = 1 << 16, 32
	e, now, versions := s.engine, time.Now(), make([]retrolog.Version, len(keys))
	complete := true
	e.mu.Lock()
	for i, key := range keys {
		r, ok := e.reads.roots[key]
		versions[i], complete = r.Version, complete && ok && now.Sub(r.fetched) < e.Timing().RetryTimeout()
	}
	e.mu.Unlock()
	if complete {
		return versions, nil
	}
	defer s.endWait(s.beginWait())
	result, err := e.ask(s.ctx, wire.Request{Reads: keys, FinalOnly: true}, s.r)
	if err != nil {
		return nil, err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.reads.roots == nil || len(e.reads.roots) > maxRoots {
		e.reads.roots = map[string]root{}
	}
	for i, key := range keys {
		versions[i] = result.Values[i].Newest()
		if len(versions[i].Value) < maxRootBytes {
			e.reads.roots[key] = root{versions[i], now}
		}
	}
	return versions, nil
}
