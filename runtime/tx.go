package runtime

import (
	"context"
	"iter"

	arithmetic "github.com/mulligan-kv/mulligan/internal/base/delta"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
)

// A Tx is one attempt's view of the store. Reads see the attempt's own writes, and
// give the same answer each time. The writes take effect together, when the task
// returns nil.
//
// A Tx belongs to the goroutine that runs the task, until the task returns.
type Tx struct{ inner *txn.Tx }

// Context ends when the attempt is given up, or its job stops.
func (tx *Tx) Context() context.Context { return tx.inner.Context() }

// Get returns the value of key, or nil if it is absent. The task may keep and
// change the value. On an error, the task should return it.
func (tx *Tx) Get(key string) ([]byte, error) { return tx.inner.Get(key) }

// GetMany is Get for several keys, with one request for all that it lacks.
func (tx *Tx) GetMany(keys []string) ([][]byte, error) { return tx.inner.GetMany(keys) }

// Scan yields the keys that begin with prefix, in order, with their values. It shows the attempt's own writes, and the
// task may stop it early. If a key appears in or leaves the part that was read, the attempt is rolled back. An error comes
// last, and the task should return it. One scan may pass at most [MaxScanKeys] keys, with [MaxScanBytes] of keys and values.
func (tx *Tx) Scan(prefix string) iter.Seq2[kv.Item, error] { return tx.inner.Scan(prefix) }

// Range is [Tx.Scan] for a page of keys, in either direction. A page costs the same wherever it is, and only the part that was read
// can have the attempt rolled back.
func (tx *Tx) Range(r kv.Range) iter.Seq2[kv.Item, error] { return tx.inner.Range(r) }

// The limits on one [Tx.Scan] or [Tx.Range].
const (
	MaxScanKeys  = txn.MaxScanKeys  // 100,000
	MaxScanBytes = txn.MaxScanBytes // 32 MiB
)

// MaxWrites is the most keys that one task or transaction may write.
const MaxWrites = txn.MaxWrites // 100,000

// Put sets key to a copy of value. A key or value past kv's limits fails the task, as do more than [MaxWrites] keys.
func (tx *Tx) Put(key string, value []byte) { tx.inner.Put(key, value) }

// Delete removes key.
func (tx *Tx) Delete(key string) { tx.inner.Delete(key) }

// Add adds delta to the whole number that key holds as decimal text. It does not read the key, so any number of tasks can
// Add, Min and Max to one key without conflict; the result is that of their serial order. An absent key becomes the operand. A
// sum stops at the limits of an int64. A value that is not an int64 stays as it is.
//
// The key is read after all, and can then conflict, if the task reads it too, if one of its predicates names it, if a client of kv
// has just written it, while a node catches up, under locks, and with rollback off.
func (tx *Tx) Add(key string, delta int64) { tx.inner.Step(key, arithmetic.Add, delta) }

// Min lowers key's number to at most value, as [Tx.Add] adds.
func (tx *Tx) Min(key string, value int64) { tx.inner.Step(key, arithmetic.Min, value) }

// Max raises key's number to at least value, as [Tx.Add] adds.
func (tx *Tx) Max(key string, value int64) { tx.inner.Step(key, arithmetic.Max, value) }

// Schedule has a task run after this one, even if it has run before. Calls that find it still
// waiting to start are merged. If this attempt is undone the call is too, and the job ends only
// when every task that was scheduled has committed.
func (tx *Tx) Schedule(task int) { tx.ScheduleAt(task, 0) }

// ScheduleAt is Schedule with a priority, where that has 0. A client runs its scheduled tasks lowest priority first, and equal
// ones in the order that they came. Merged calls have the lowest. It is only a hint: clients do not wait for each other,
// and a job that resumes has forgotten it.
func (tx *Tx) ScheduleAt(task int, priority float64) { tx.inner.ScheduleAt(task, priority) }

// AfterCommit has effect called once the task has committed, and never for an attempt that is
// undone. A client calls its effects in the order of its commits, between tasks, and all are
// called before Run returns.
//
// An effect is called at most once. If the process dies between the commit and the call, it is
// lost: a resumed job does not repeat the task. What must happen even then, the task should Put
// in the store, for something else to carry out.
func (tx *Tx) AfterCommit(effect func()) { tx.inner.AfterCommit(effect) }
