package client

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"
	"sync/atomic"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A Tx is a runtime.Tx: one attempt's view of the store.
type Tx struct {
	client *client
	task   *task
	name   string // the task's
	rules  *rules
	ctx    context.Context
	cancel context.CancelCauseFunc
	traced context.Context // ctx with the attempt's span, if there is a tracer
	origin hlc.Origin      // of the registration that it began on
	floor  hlc.Stamp       // how much was settled when the attempt began
	r, w   int             // its quorums
	// locking attempts take locks: those in locks, until they are released.
	locking, contended bool
	locks              []lock
	flagged, held      hlc.Stamp // with which it asked for them, and announced them
	// wary reports whether to step aside rather than read another client's undecided version.
	wary  func(undecided hlc.Stamp) bool
	ahead bool // it uses the lookahead

	// fetched and scanned are written under client.mu, where the client's other goroutines read them.
	fetched    []fetched
	cursor     int            // the likeliest next read
	index      map[string]int // into fetched; built when the cursor first fails
	scanned    []monitor.Range
	writes     []retrolog.Change
	written    map[string]int     // into writes; built when they are many
	newestRoot hlc.Stamp          // of the deltas among them
	reported   []monitor.Write    // the writes, as the coordinator is to hear of them
	broken     *monitor.Violation // the predicate that the writes break, if any
	scheduled  []protocol.Scheduled
	effects    []func()
	arena      []byte          // holds the values that reads have returned
	invalid    error           // the first call that was past a limit
	size       int             // of its report so far, at most
	waited     time.Duration   // for reads
	asked      monitor.Instant // when the last of them was sent
	over       bool
	watched    time.Time // when the watchdog first saw it
}

// fetched is a key as the store gave it.
type fetched struct {
	monitor.Read
	value []byte // shared with the store
	fold  *retrolog.Fold
	used  atomic.Bool // the task has read it, so it must prove fresh
	// exempt keys were fetched by a scan, and need not be declared.
	exempt bool
}

var errTxOver = errors.New("the Tx was used after its task returned")

// Context is as in runtime.Tx.
func (tx *Tx) Context() context.Context { return cmp.Or(tx.traced, tx.ctx) }

// Task returns the number of the attempt's client, and that of its task.
func (tx *Tx) Task() (client, task int) { return tx.client.id, tx.task.id }

func (tx *Tx) usable() error {
	if tx.over {
		return errTxOver
	} else if tx.ctx.Err() != nil {
		return context.Cause(tx.ctx)
	}
	return nil
}

// Get is as in runtime.Tx.
func (tx *Tx) Get(key string) ([]byte, error) {
	if err := tx.usable(); err != nil {
		return nil, err
	}
	if i := tx.findWrite(key); i >= 0 {
		if tx.writes[i].Version.Delta {
			if err := tx.workOut(func(other string) bool { return other == key }); err != nil {
				return nil, err
			}
		}
		return tx.copyOf(tx.writes[i].Version.Value), nil
	}
	i := tx.findRead(key)
	if i < 0 && tx.passed(key) {
		return nil, wire.CheckKey(key)
	} else if i < 0 {
		if err := tx.fetch([]string{key}); err != nil {
			return nil, err
		}
		i = len(tx.fetched) - 1
	}
	tx.fetched[i].used.Store(true)
	tx.cursor = i + 1
	return tx.copyOf(tx.fetched[i].value), nil
}

// GetMany is as in runtime.Tx.
func (tx *Tx) GetMany(keys []string) ([][]byte, error) {
	if tx.over {
		return nil, errTxOver
	}
	missing := slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return tx.findWrite(key) >= 0 || tx.knows(key) })
	if err := tx.fetch(missing); err != nil {
		return nil, err
	}
	values := make([][]byte, len(keys))
	for i, key := range keys {
		var err error
		if values[i], err = tx.Get(key); err != nil {
			return nil, err
		}
	}
	return values, nil
}

// Put is as in runtime.Tx.
func (tx *Tx) Put(key string, value []byte) { tx.write(key, append([]byte{}, value...)) }

// Delete is as in runtime.Tx.
func (tx *Tx) Delete(key string) { tx.write(key, nil) }

// ScheduleAt is as in runtime.Tx.
func (tx *Tx) ScheduleAt(task int, priority float64) {
	r := tx.client.run
	switch {
	case r.service:
		tx.Check(errors.New("only a job's task can schedule another; use a session"))
	case task < 0 || task >= r.Tasks:
		tx.Check(fmt.Errorf("it schedules task %d, and the job has %d", task, r.Tasks))
	case math.IsNaN(priority):
		tx.Check(fmt.Errorf("it schedules task %d with a priority that is not a number", task))
	default:
		tx.Check(nil)
		tx.scheduled = append(tx.scheduled, protocol.Scheduled{Client: int(r.owners[task]), Task: task, Priority: priority})
	}
}

// AfterCommit is as in runtime.Tx.
func (tx *Tx) AfterCommit(effect func()) {
	tx.Check(nil)
	tx.effects = append(tx.effects, effect)
}

// Check notes a fault of the task's, if err is one.
func (tx *Tx) Check(err error) {
	if tx.over {
		panic(errTxOver)
	}
	tx.invalid = cmp.Or(tx.invalid, err)
}

func (tx *Tx) write(key string, value []byte) {
	tx.Check(wire.CheckWrite(key, value))
	if i := tx.findWrite(key); i >= 0 {
		tx.writes[i].Version = retrolog.Version{Value: value}
		return
	}
	if tx.written != nil {
		tx.written[key] = len(tx.writes)
	}
	tx.writes = append(tx.writes, retrolog.Change{Key: key, Version: retrolog.Version{Value: value}})
}

func (tx *Tx) findWrite(key string) int {
	const few = 8
	if len(tx.writes) <= few {
		return slices.IndexFunc(tx.writes, func(c retrolog.Change) bool { return c.Key == key })
	}
	if tx.written == nil {
		tx.written = make(map[string]int, 2*few)
		for i := range tx.writes {
			tx.written[tx.writes[i].Key] = i
		}
	}
	if i, ok := tx.written[key]; ok {
		return i
	}
	return -1
}

// findRead costs no hashing while the task reads keys in the order it declared.
func (tx *Tx) findRead(key string) int {
	if tx.cursor < len(tx.fetched) && tx.fetched[tx.cursor].Key == key {
		return tx.cursor
	}
	if len(tx.fetched) == 0 {
		return -1
	}
	if tx.index == nil {
		tx.index = make(map[string]int, len(tx.fetched))
		for i := range tx.fetched {
			tx.index[tx.fetched[i].Key] = i
		}
	}
	if i, ok := tx.index[key]; ok {
		return i
	}
	return -1
}

// copyOf spares a task an allocation for each small value that it reads.
func (tx *Tx) copyOf(value []byte) []byte {
	const chunk = 256
	if len(value) == 0 || len(value) > chunk/4 {
		return bytes.Clone(value)
	}
	if cap(tx.arena)-len(tx.arena) < len(value) {
		tx.arena = make([]byte, 0, chunk)
	}
	start := len(tx.arena)
	tx.arena = append(tx.arena, value...)
	return slices.Clip(tx.arena[start:])
}

// fetch reads keys that the attempt has not read before. Unless the keys are at
// fault, a failure gives the attempt up, whatever the task makes of the error.
func (tx *Tx) fetch(keys []string) error {
	first := len(tx.fetched)
	if err := tx.fetchSome(keys, false); err != nil {
		return err
	}
	return tx.agreeWithScans(first)
}

func (tx *Tx) fetchSome(keys []string, declared bool) error {
	if len(keys) == 0 {
		return nil
	}
	if tx.ahead && tx.recall(keys) {
		return cmp.Or(tx.count(keys), context.Cause(tx.ctx))
	}
	if err := checkReads(keys); err != nil {
		return err
	}
	defer func(began time.Time) { tx.waited += time.Since(began) }(time.Now())
	if tx.ahead {
		return tx.refill(keys, declared)
	}
	result, err := tx.read(keys)
	if err != nil {
		return err
	}
	return tx.accept(keys, result, 0)
}

func (tx *Tx) read(keys []string) (*quorum.Result, error) {
	return tx.ask(wire.Request{Reads: keys, Reader: tx.reader()})
}

func (tx *Tx) ask(request wire.Request) (*quorum.Result, error) {
	session := tx.client.session
	tx.asked = tx.client.now()
	result, err := session.Read(tx.ctx, request, tx.r)
	for errors.Is(err, quorum.ErrUnavailable) && tx.ctx.Err() == nil { // each try takes many rounds, which is wait enough
		result, err = session.Read(tx.ctx, request, tx.r)
	}
	if errors.Is(err, wire.ErrInvalid) {
		tx.invalid = cmp.Or(tx.invalid, err)
	} else if err != nil {
		tx.cancel(err)
	}
	return result, err
}

func (c *client) now() monitor.Instant { return monitor.Instant(hlc.FromWall(c.session.Link.Now())) }

// fetchUndeclared is fetch for keys that the task did not name.
func (tx *Tx) fetchUndeclared(keys []string) error {
	first := len(tx.fetched)
	err := tx.fetch(keys)
	for i := first; i < len(tx.fetched); i++ {
		tx.fetched[i].exempt = true
	}
	return err
}

// reader returns the wire.Request.Reader of the attempt's requests.
func (tx *Tx) reader() hlc.Origin {
	if tx.client.run.undoes() {
		return tx.origin
	}
	return 0
}

func checkReads(keys []string) error {
	for _, key := range keys {
		if err := wire.CheckKey(key); err != nil {
			return err
		}
	}
	return wire.CheckSize(keys, nil)
}

// accept takes the values of keys from result, where they start at offset.
func (tx *Tx) accept(keys []string, result *quorum.Result, offset int) error {
	if !result.Undecided.IsZero() && tx.wary(result.Undecided) {
		tx.cancel(stepAside{result.Undecided})
		return context.Cause(tx.ctx)
	}
	if err := tx.count(keys); err != nil {
		return err
	}
	tx.client.mu.Lock()
	defer tx.client.mu.Unlock()
	tx.fetched = slices.Grow(tx.fetched, len(keys))
	for i, key := range keys {
		if tx.index != nil {
			tx.index[key] = len(tx.fetched)
		}
		newest := result.Values[offset+i].Newest()
		read := monitor.Read{Key: key, Version: newest.Stamp, Node: result.Node(offset + i), At: tx.asked}
		tx.fetched = append(tx.fetched, fetched{Read: read, value: newest.Value, fold: newest.Fold})
	}
	return nil
}

// fetchOverwritten fetches the keys that the attempt writes unread, so that it can be stamped above what they hold. A job
// has no need to: all its stamps are above its input, whatever clock that was written by.
func (tx *Tx) fetchOverwritten() error {
	var keys []string
	for i := range tx.writes {
		if key := tx.writes[i].Key; tx.findRead(key) < 0 && !tx.writes[i].Version.Delta {
			keys = append(keys, key)
		}
	}
	tx.wary = func(hlc.Stamp) bool { return false } // nothing rests on their values
	return tx.fetch(keys)
}

// appendCreations adds a read of each key that a transaction sets without having read it, and that was absent. Of two
// transactions that create one key, the later is then rolled back. So a transaction that is in doubt cannot commit
// after a repeat that found its key absent and wrote it, even if the first one's clock is ahead.
func (tx *Tx) appendCreations(reads []monitor.Read) []monitor.Read {
	for i := range tx.writes {
		w := &tx.writes[i]
		if w.Version.Delta || w.Version.Deleted() {
			continue
		}
		j := tx.findRead(w.Key)
		if j < 0 || tx.fetched[j].used.Load() {
			continue
		}
		// A write of this client that is being undone may hide that the key is absent.
		if f := &tx.fetched[j]; f.value == nil || tx.client.intake.hasLost(f.Version) {
			reads = append(reads, f.Read)
		}
	}
	return reads
}

// reads returns what the task has read, and the newest version that was fetched.
func (tx *Tx) reads() (reads []monitor.Read, newest hlc.Stamp) {
	reads = make([]monitor.Read, 0, len(tx.fetched))
	for i := range tx.fetched {
		f := &tx.fetched[i]
		if newest = hlc.Max(newest, f.Version); f.used.Load() {
			reads = append(reads, f.Read)
		}
	}
	return reads, newest
}

// Declare tells the job's audit what type of row key holds.
func (tx *Tx) Declare(key string, row reflect.Type) { tx.rules.audit.declare(key, row) }
