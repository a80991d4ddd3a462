package runtime

import (
	"context"
	"iter"

	arithmetic "github.com/mulligan-kv/mulligan/internal/base/delta"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
)

// A Tx is how a transaction, a task or a view reads and writes the store. Its reads see its own writes, and reading a
// key again gives the same value. Its writes take effect together, and only if the function returns nil.
//
// A Tx may be used only by the goroutine that runs the function, and only until the function returns.
type Tx struct{ inner *txn.Tx }

// Context returns a context that ends when this attempt is given up, or its job stops.
func (tx *Tx) Context() context.Context { return tx.inner.Context() }

// Get returns the value of key, or nil if the key is absent. The caller may keep and change the value. If Get fails,
// return its error from your function.
func (tx *Tx) Get(key string) ([]byte, error) { return tx.inner.Get(key) }

// GetMany is [Tx.Get] for several keys. It fetches them in one request.
func (tx *Tx) GetMany(keys []string) ([][]byte, error) { return tx.inner.GetMany(keys) }

// Scan yields the keys that begin with prefix, in order, with their values. It includes the attempt's own writes, and
// you may stop it early. If it yields an error, that is the last item, and your function should return it.
//
// There are no phantoms: if another task adds or removes a key in the part that was read, this attempt is rolled back.
// One scan may cover at most [MaxScanKeys] keys, and [MaxScanBytes] of keys and values.
func (tx *Tx) Scan(prefix string) iter.Seq2[kv.Item, error] { return tx.inner.Scan(prefix) }

// Range is [Tx.Scan] for one page of keys, in either direction. A page costs the same wherever it is in the store. Only
// a change in the part that was read counts as a conflict.
func (tx *Tx) Range(r kv.Range) iter.Seq2[kv.Item, error] { return tx.inner.Range(r) }

// The limits on one [Tx.Scan] or [Tx.Range].
const (
	MaxScanKeys  = txn.MaxScanKeys  // 100,000
	MaxScanBytes = txn.MaxScanBytes // 32 MiB
)

// MaxWrites is the most keys that one task or transaction may write.
const MaxWrites = txn.MaxWrites // 100,000

// Put sets key to a copy of value. If the key or the value is past the limits of package kv, or the attempt writes more
// than [MaxWrites] keys, the task or transaction fails.
func (tx *Tx) Put(key string, value []byte) { tx.inner.Put(key, value) }

// Delete removes key.
func (tx *Tx) Delete(key string) { tx.inner.Delete(key) }

// Add adds delta to the integer that key holds as decimal text. It does not read the key, so any number of tasks can
// use Add, Min and Max on one key without a conflict. The result is the same as if they had run one at a time.
//
// An absent key is set to delta. A sum stops at the limits of an int64. A value that is not an int64 stays as it is.
//
// In a few cases the key is read after all, and conflicts are then possible: if the function also reads it, if a
// predicate names it, if a kv client has just written it, while a node is catching up, in a mode that takes locks, and
// with rollback off.
func (tx *Tx) Add(key string, delta int64) { tx.inner.Step(key, arithmetic.Add, delta) }

// Min sets key to the smaller of its number and value. It follows the rules of [Tx.Add].
func (tx *Tx) Min(key string, value int64) { tx.inner.Step(key, arithmetic.Min, value) }

// Max sets key to the larger of its number and value. It follows the rules of [Tx.Add].
func (tx *Tx) Max(key string, value int64) { tx.inner.Step(key, arithmetic.Max, value) }

// Schedule has a task of the same job run after this one, even if it has run before. Several calls for a task that has
// not started yet count as one. If this attempt is undone, so is the call. The job ends only when every scheduled task
// has committed.
func (tx *Tx) Schedule(task int) { tx.ScheduleAt(task, 0) }

// ScheduleAt is [Tx.Schedule] with a priority, where Schedule uses 0. A client runs its scheduled tasks lowest priority
// first, and tasks of equal priority in the order that they arrived. A task that is scheduled twice gets the lower
// priority.
//
// The priority is only a hint. Clients do not wait for each other, and a resumed job has forgotten the priorities.
func (tx *Tx) ScheduleAt(task int, priority float64) { tx.inner.ScheduleAt(task, priority) }

// AfterCommit has effect called once the task or transaction has committed, and never for an attempt that is undone.
// Each client calls its effects in the order of its commits, between tasks. All are called before Run or Do returns.
//
// An effect is called at most once. If the process dies between the commit and the call, the effect is lost, because a
// resumed job does not repeat a committed task. If something must happen even then, Put a record of it in the store,
// and have a watcher carry it out.
func (tx *Tx) AfterCommit(effect func()) { tx.inner.AfterCommit(effect) }
