package sim

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime"
)

// write is the life of one kv client, up to its Close.
func (w *world) write(client *kv.Client, plan writerPlan, r *rand.Rand) {
	for n := range plan.Writes {
		time.Sleep(upTo(r, plan.Pause))
		key := plainKey(r)
		if w.Counts && r.IntN(3) == 0 {
			key = counterKey(counters - 1)
		} else if r.IntN(3) == 0 {
			key = fmt.Sprint("plain/once/", r.Uint32()) // no later write can hide the loss of this one
		}
		this := plan
		if n < plan.Writes-1 {
			this.Dies = 0
		}
		w.writePlain(client, this, key)
	}
}

// writePlain makes one write to key, and enters it in the history. An import has an older concurrent version too.
func (w *world) writePlain(client *kv.Client, plan writerPlan, key string) {
	w.mu.Lock()
	first := len(w.history.Plain)
	values := [][]byte{w.enterPlain(key)}
	if plan.Imports {
		values = append(values, w.enterPlain(key))
	}
	if plan.Dies != 0 {
		w.lastWords = append(w.lastWords, &lastWord{value: string(values[0]), reaches: plan.Dies})
	}
	w.mu.Unlock()

	var err error
	if plan.Imports {
		var old kv.Item
		if old, err = client.Get(w.ctx, key); err == nil {
			err = client.Import(w.ctx, kv.Import{Key: key, Values: values, Replaces: old.Versions})
		}
	} else {
		err = client.Put(w.ctx, key, values[0])
	}

	w.mu.Lock()
	defer w.mu.Unlock()
	for i := first; i < first+len(values); i++ {
		if p := &w.history.Plain[i]; err != nil {
			p.Fragile = true
		} else if plan.Client.W <= w.Store.Replicas/2 {
			p.Fragile = p.Fragile || slices.ContainsFunc(w.Faults, fault.movesKeys) // its one node may be removed while it is down
		} else {
			p.Majority, w.everywhere[i] = time.Now(), plan.Client.W == w.Store.Replicas && !p.Fragile
		}
	}
}

// enterPlain adds a plain write to the history, and returns its value, which suits a counter too. The caller holds w.mu.
func (w *world) enterPlain(key string) []byte {
	value := fmt.Sprint(w.nextSerial() * 1_000_000_000_000)
	w.history.Plain = append(w.history.Plain, PlainWrite{Access: Access{key, value}})
	return []byte(value)
}

// A lastWord is the write that a kv client was sending when it died.
type lastWord struct {
	value   string
	reaches quorum.Set
	from    *transport.Addr // once it has been sent
}

// silences reports whether a message is one that the client never got to send.
func (l *lastWord) silences(from, to transport.Addr, m transport.Message) bool {
	r, ok := m.(*wire.Request)
	carries := ok && slices.ContainsFunc(r.Final, func(c retrolog.Change) bool { return string(c.Version.Value) == l.value })
	if carries && l.from == nil {
		l.from = &from
	}
	return l.from != nil && *l.from == from && (!carries || !l.reaches.Has(int(to.ID)))
}

// pick returns the latest snapshot, a kept one, or one from somewhere in the window.
func (w *world) pick(archive *kv.Archive, which int) (*kv.Snapshot, error) {
	span, err := archive.Span(w.ctx)
	switch {
	case err != nil:
		return nil, err
	case which%3 == 1 && len(span.Kept) > 0:
		return archive.Named(w.ctx, span.Kept[which%len(span.Kept)].Name)
	case which%3 == 0:
		return archive.Latest(w.ctx)
	}
	return archive.At(w.ctx, hlc.EndOf(span.From.Time+(span.Through.Time-span.From.Time)/60*hlc.Time(which)))
}

// keep notes whether a snapshot is to be there at the end, unless Keep cannot say.
func (w *world) keep(f *fault) {
	archive := w.cluster.Store().Archive()
	defer archive.Close()
	s, err := w.pick(archive, f.Victim)
	if err != nil {
		return
	}
	w.mu.Lock()
	name := fmt.Sprint("kept", w.nextSerial())
	w.mu.Unlock()
	err = archive.Keep(w.ctx, name, s)
	w.mu.Lock()
	defer w.mu.Unlock()
	if err == nil || !strings.Contains(err.Error(), "may remain") {
		w.kept[name] = err == nil
	}
}

// A restoration is a restore as its messages show it.
type restoration struct {
	Attempt
	newest map[string]retrolog.Version
}

func (r *restoration) note(c retrolog.Change) {
	if c.Version.Stamp.After(r.newest[c.Key].Stamp) {
		r.newest[c.Key] = c.Version
	}
}

func (w *world) restore(f *fault) {
	archive := w.cluster.Store().Archive()
	defer archive.Close()
	target, err := w.pick(archive, f.Victim)
	if err != nil {
		return
	}
	r := &restoration{newest: map[string]retrolog.Version{}}
	r.Restores = new(hlc.Min(target.At(), target.Moment().Horizon))
	var replaced string
	w.spawn(&process{restore: r}, func(ctx context.Context, c *runtime.Cluster) {
		done, failure := c.Restore(ctx, target)
		replaced, err = done.Replaced, failure
	})

	w.mu.Lock()
	defer w.mu.Unlock()
	switch r.Fate = FateUndone; {
	case err == nil:
		r.Fate, w.kept[replaced] = FateCommitted, true
	case w.ctx.Err() != nil:
		w.broken("Progress", "a restore has not finished: %v", err)
	case strings.Contains(err.Error(), "may or may not"):
		r.Fate = FateOpen
	}
	for key, v := range r.newest {
		if r.Stamp = hlc.Max(r.Stamp, v.Stamp); wire.CheckKey(key) == nil && !isFiller(key) {
			r.Writes = append(r.Writes, Access{Key: key, Value: string(v.Value)})
		}
	}
	if len(r.newest) > 0 {
		w.attempts = append(w.attempts, &r.Attempt)
	}
}

func (f fault) keepsSnapshot() bool { return f.Kind == keepSnapshot || f.Kind == restoreSnapshot }

func (w *world) has(kind faultKind) bool {
	return slices.ContainsFunc(w.Faults, func(f fault) bool { return f.Kind == kind })
}

// A deletion is a call of DeleteJob as its messages show it.
type deletion struct {
	job   string
	steps map[hlc.Stamp]*Attempt
}

func (d *deletion) note(c retrolog.Change) {
	stamp := c.Version.Stamp
	if d.steps[stamp] == nil {
		d.steps[stamp] = &Attempt{Stamp: stamp, Fate: FateOpen, Deletes: true, DeletedJob: d.job}
	}
	a, write := d.steps[stamp], Access{c.Key, Absent}
	switch task, isMark := parseDoneKey(c.Key); {
	case isMark && !slices.Contains(a.Forgets, task):
		a.Forgets = append(a.Forgets, task)
	case isFiller(c.Key):
		a.DeletedFiller = append(a.DeletedFiller, c.Key)
	case wire.CheckKey(c.Key) == nil && !slices.Contains(a.Writes, write):
		a.Writes = append(a.Writes, write)
	}
}

// deleteJob stops a job's processes and deletes it, while their users may be starting them again. The deletion may
// freeze on the way. Someone then runs the job once more.
func (w *world) deleteJob(f *fault) {
	if len(w.followers) > 0 && f.Victim%5 < 3 {
		w.deleteFollower(w.followers[f.Victim%len(w.followers)], f.Lasts)
		return
	}
	load := w.loads[f.Victim%len(w.loads)]
	if load.Unnamed {
		return
	}
	trips := 6*w.Store.Network.RoundTrip[0][2] + 20*time.Millisecond
	p := &process{job: load.number}
	w.mu.Lock()
	for _, other := range w.alive {
		if other.job == load.number && other.stamped != nil {
			other.stopped, other.downFor = true, upTo(w.rand, f.Lasts)
			other.stop(errStopped)
		}
	}
	freezes := time.AfterFunc(trips+upTo(w.rand, 2*trips), func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		if f.Victim%4 > 0 {
			p.thaws = time.Now().Add(f.Lasts)
		}
	})
	w.mu.Unlock()
	defer freezes.Stop()
	time.Sleep(trips)
	w.tryDeletion(p, jobName(p.job))
	w.addProcess(f.Victim)
}

// tryDeletion has p delete its job. Whatever it returns, the checkers hold the job to the steps that committed.
func (w *world) tryDeletion(p *process, job string) {
	p.deletion = &deletion{job: job, steps: map[hlc.Stamp]*Attempt{}}
	var err error
	w.spawn(p, func(ctx context.Context, c *runtime.Cluster) { _, err = c.DeleteJob(ctx, job) })
	if err != nil && w.ctx.Err() != nil {
		w.broken("Progress", "a deletion has not finished: %v", err)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.attempts = slices.AppendSeq(w.attempts, maps.Values(p.deletion.steps))
}

// sendBulk has a transaction add to keys that hold long texts, and so write those back. Two fit in a message, and three do not.
func (w *world) sendBulk(f *fault) {
	keys := []string{filler + "/0", filler + "/1", filler + "/2"}[:2+f.Victim%2]
	w.spawn(&process{}, func(ctx context.Context, c *runtime.Cluster) {
		defer c.Close()
		for _, key := range keys {
			if c.Do(ctx, func(tx *runtime.Tx) error { tx.Put(key, bytes.Repeat([]byte("x"), maxMessage*2/5)); return nil }) != nil {
				return
			}
		}
		err := c.Do(ctx, func(tx *runtime.Tx) error {
			for _, key := range keys {
				tx.Add(key, 1)
			}
			return nil
		})
		w.mu.Lock()
		fits := len(keys) == 2 || w.traffic.missedText
		w.mu.Unlock()
		if err == nil && !fits || errors.Is(err, kv.ErrInvalid) && len(keys) == 2 || err != nil && w.ctx.Err() != nil {
			w.broken("Progress", "adding to %d long texts gave %v", len(keys), err)
		}
	})
}
