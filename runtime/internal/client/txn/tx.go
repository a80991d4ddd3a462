// Package txn holds one attempt's reads, writes, scans and deltas.
//
// A Tx gives the same answer to each read of a key, and reports every read that the task relied on. It sends nothing: its
// caller stamps the writes once the task has returned.
package txn

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A Row is one key as the store gave it.
type Row struct {
	monitor.Read
	Value []byte // shared with the store, and nil if the key is absent
	Fold  *retrolog.Fold
}

// A Store is where an attempt reads. An error that does not wrap wire.ErrInvalid gives the attempt up.
type Store interface {
	// Read calls accept with the row of each key, in order. With bare set, a value may be left empty.
	Read(keys []string, bare bool, accept func(Row)) error
	// ReadFinal returns a recent version of each key that can no longer be undone.
	ReadFinal(keys []string) ([]retrolog.Version, error)
	// List returns the first keys of span, up to limit, and whether there may be more.
	List(span retrolog.Span, limit int) (keys []string, more bool, _ error)
	// Nearest returns the node that List is likeliest to ask.
	Nearest() int
	// TakesDeltas reports whether the replicas may be left to work out the attempt's deltas.
	TakesDeltas() bool
}

// Config describes an attempt.
type Config struct {
	// Worker and Task are the numbers of the client and of the task. Tasks counts those of the job.
	Worker, Task, Tasks int
	Rules               *Rules
	// Checked says that the reads are reported, and Undoable that a stale read dooms the attempt.
	Checked, Undoable bool
	// Transaction says that the attempt belongs to no job.
	Transaction bool
	// ReadOnly says that a write gives it up.
	ReadOnly bool
	// Floor is how much was settled before any of its rows was read.
	Floor hlc.Stamp
	// MaxMessage is the network's limit, or zero. MarkBytes is what each mark of progress adds to the request.
	MaxMessage, MarkBytes int
}

// A Tx is one attempt's view of the store. It belongs to the goroutine that runs the task, unless a method says otherwise.
type Tx struct {
	Config
	// These hold what the task has done. Broken is the predicate that the writes break, if any.
	Writes    []retrolog.Change
	Scheduled []protocol.Scheduled
	Effects   []func()
	Broken    *monitor.Violation

	// Traced, if not nil, is the attempt's context with its span.
	Traced context.Context

	store  Store
	ctx    context.Context
	giveUp func(cause error)

	mu      sync.Mutex // held to change the next two, and by other goroutines to read them
	fetched []fetched
	scanned []monitor.Range
	// calls counts the fetches and scans that have begun, and busy those that have not ended.
	calls, busy atomic.Int64

	declared   int            // so many of fetched came before the task was called
	cursor     int            // the likeliest next read
	index      map[string]int // into fetched; built when they are many and the cursor fails
	written    map[string]int // into Writes; built when they are many
	newestRoot hlc.Stamp      // of the deltas among them
	arena      []byte         // holds the values that reads have returned
	invalid    error          // the first call that was past a limit
	size       int            // of its report so far, at most
	over       bool
}

type fetched struct {
	Row
	used atomic.Bool // the task has read it, so it must prove fresh
	// exempt keys were not named by the task, and so need not be declared.
	exempt bool
}

var (
	// ErrStale is why an attempt is given up that could never have survived.
	ErrStale = errors.New("the attempt read a value that no longer stands")
	// ErrReadOnly is runtime.ErrReadOnly.
	ErrReadOnly = errors.New("a view cannot write; use Do")
	errTxOver   = errors.New("the Tx was used after its task returned")
)

// Init readies tx for an attempt. The function giveUp must end ctx.
func (tx *Tx) Init(ctx context.Context, giveUp func(cause error), store Store, cfg Config) {
	tx.Config, tx.store, tx.ctx, tx.giveUp = cfg, store, ctx, giveUp
}

// Context is as in runtime.Tx.
func (tx *Tx) Context() context.Context { return cmp.Or(tx.Traced, tx.ctx) }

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
		if tx.Writes[i].Version.Delta {
			if err := tx.workOut(func(other string) bool { return other == key }); err != nil {
				return nil, err
			}
		}
		return tx.copyOf(tx.Writes[i].Version.Value), nil
	}
	i := tx.findRead(key)
	if i < 0 && tx.passed(key) {
		return nil, wire.CheckKey(key)
	} else if i < 0 {
		if err := tx.fetch([]string{key}, false); err != nil {
			return nil, err
		}
		i = len(tx.fetched) - 1
	}
	tx.fetched[i].used.Store(true)
	tx.cursor = i + 1
	return tx.copyOf(tx.fetched[i].Value), nil
}

// GetMany is as in runtime.Tx.
func (tx *Tx) GetMany(keys []string) ([][]byte, error) {
	if err := tx.usable(); err != nil {
		return nil, err
	}
	missing := slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return tx.findWrite(key) >= 0 || tx.knows(key) })
	if err := tx.fetch(missing, false); err != nil {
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
func (tx *Tx) Put(key string, value []byte) {
	tx.write(key, retrolog.Version{Value: append([]byte{}, value...)})
}

// Delete is as in runtime.Tx.
func (tx *Tx) Delete(key string) { tx.write(key, retrolog.Version{}) }

// ScheduleAt is as in runtime.Tx.
func (tx *Tx) ScheduleAt(task int, priority float64) {
	switch {
	case tx.Transaction:
		tx.Check(errors.New("only a job's task can schedule another; use a session"))
	case task < 0 || task >= tx.Tasks:
		tx.Check(fmt.Errorf("it schedules task %d, and the job has %d", task, tx.Tasks))
	case math.IsNaN(priority):
		tx.Check(fmt.Errorf("it schedules task %d with a priority that is not a number", task))
	default:
		tx.Check(nil)
		tx.Scheduled = append(tx.Scheduled, protocol.Scheduled{Task: task, Priority: priority})
	}
}

// AfterCommit is as in runtime.Tx.
func (tx *Tx) AfterCommit(effect func()) {
	tx.Check(nil)
	tx.Effects = append(tx.Effects, effect)
}

// Check notes a fault of the task's, if err is one.
func (tx *Tx) Check(err error) {
	if tx.over {
		panic(errTxOver)
	}
	tx.invalid = cmp.Or(tx.invalid, err)
}

// Invalid returns the first fault that Check has noted.
func (tx *Tx) Invalid() error { return tx.invalid }

func (tx *Tx) write(key string, version retrolog.Version) {
	tx.Check(wire.CheckWrite(key, version.Value))
	if tx.ReadOnly {
		tx.giveUp(fmt.Errorf("%w: it writes %.80q", ErrReadOnly, key))
		return
	}
	if i := tx.findWrite(key); i >= 0 {
		tx.Writes[i].Version = version
		return
	}
	if len(tx.Writes) == MaxWrites {
		tx.Check(errTooManyWrites)
		return
	}
	tx.addWrite(key, version)
}

// addWrite adds the first write of a key.
func (tx *Tx) addWrite(key string, version retrolog.Version) {
	if tx.written != nil {
		tx.written[key] = len(tx.Writes)
	}
	tx.Writes = append(tx.Writes, retrolog.Change{Key: key, Version: version})
}

// fewKeys is the most keys that are quicker to search one by one than to index.
const fewKeys = 8

func (tx *Tx) findWrite(key string) int {
	if len(tx.Writes) <= fewKeys {
		return slices.IndexFunc(tx.Writes, func(c retrolog.Change) bool { return c.Key == key })
	}
	if tx.written == nil {
		tx.written = make(map[string]int, 2*fewKeys)
		for i := range tx.Writes {
			tx.written[tx.Writes[i].Key] = i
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
	if len(tx.fetched) <= fewKeys {
		return tx.searchReads(key)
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

// searchReads returns the last read of key, as the index would.
func (tx *Tx) searchReads(key string) int {
	i := len(tx.fetched) - 1
	for i >= 0 && tx.fetched[i].Key != key {
		i--
	}
	return i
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

// Prefetch reads the task's declared keys before it is called.
func (tx *Tx) Prefetch(keys []string) error {
	if tx.Transaction && slices.ContainsFunc(keys, wire.IsRecord) { // an earlier attempt has called GetRecord
		keys = slices.DeleteFunc(slices.Clone(keys), wire.IsRecord)
	}
	err := tx.fetch(keys, false)
	tx.declared = len(tx.fetched)
	return err
}

// fetch reads keys that the attempt has not read before. Unless the keys are at fault, a failure gives the attempt up,
// whatever the task makes of the error.
func (tx *Tx) fetch(keys []string, bare bool) error {
	if len(keys) == 0 {
		return nil
	}
	if err := CheckReads(keys); err != nil {
		return err
	}
	return tx.load(keys, bare)
}

// load is fetch for keys that are known to be valid.
func (tx *Tx) load(keys []string, bare bool) error {
	if err := tx.count(keys); err != nil {
		return err
	}
	tx.calls.Add(1)
	tx.busy.Add(1)
	defer tx.busy.Add(-1)
	first := len(tx.fetched)
	tx.mu.Lock()
	tx.fetched = slices.Grow(tx.fetched, len(keys))
	tx.mu.Unlock()
	all := tx.fetched // others see nothing past the length of tx.fetched
	err := tx.store.Read(keys, bare, func(row Row) { all = append(all, fetched{Row: row}) })
	if err != nil {
		return tx.failRead(err)
	}
	tx.mu.Lock()
	tx.fetched = all
	tx.mu.Unlock()
	for i := first; tx.index != nil && i < len(all); i++ {
		tx.index[all[i].Key] = i
	}
	return tx.agreeWithScans(first)
}

// failRead fails the task or gives up the attempt, as the store's error requires, and returns that error.
func (tx *Tx) failRead(err error) error {
	if errors.Is(err, wire.ErrInvalid) {
		tx.invalid = cmp.Or(tx.invalid, err)
	} else {
		tx.giveUp(err)
	}
	return err
}

// fetchUndeclared is fetch for keys that the task did not name.
func (tx *Tx) fetchUndeclared(keys []string) error {
	first := len(tx.fetched)
	err := tx.fetch(keys, false)
	for i := first; i < len(tx.fetched); i++ {
		tx.fetched[i].exempt = true
	}
	return err
}

// CheckReads returns an error unless keys may be read in one request.
func CheckReads(keys []string) error {
	for _, key := range keys {
		if err := wire.CheckKey(key); err != nil {
			return err
		}
	}
	return wire.CheckSize(keys, nil)
}

// HasRead reports whether the task has read a version for which match is true. It may be called from any goroutine.
func (tx *Tx) HasRead(match func(hlc.Stamp) bool) bool {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	for i := range tx.fetched {
		if f := &tx.fetched[i]; f.used.Load() && match(f.Version) {
			return true
		}
	}
	return false
}

// A Footprint is what a running attempt has looked at so far.
type Footprint struct {
	// Used has the rows that the task has read, and Unused the others that were fetched.
	Used, Unused []Row
	Scanned      []monitor.Range
	// Calls counts its fetches and scans. If one is under way, the attempt is Busy and may hold rows that are not listed.
	Calls int64
	Busy  bool
}

// Footprint may be called from any goroutine.
func (tx *Tx) Footprint() Footprint {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	f := Footprint{Scanned: slices.Clone(tx.scanned), Calls: tx.calls.Load(), Busy: tx.busy.Load() > 0}
	for i := range tx.fetched {
		if row := &tx.fetched[i]; row.used.Load() {
			f.Used = append(f.Used, row.Row)
		} else {
			f.Unused = append(f.Unused, row.Row)
		}
	}
	return f
}
