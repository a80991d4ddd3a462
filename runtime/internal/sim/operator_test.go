package sim

import (
	"context"
	"fmt"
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
		w.mu.Lock()
		write := Access{Key: plainKey(r), Value: fmt.Sprint("plain ", w.nextSerial())}
		i := len(w.history.Plain)
		w.history.Plain = append(w.history.Plain, PlainWrite{Access: write})
		if plan.Dies != 0 && n == plan.Writes-1 {
			w.lastWords = append(w.lastWords, &lastWord{value: write.Value, reaches: plan.Dies})
		}
		w.mu.Unlock()

		err := client.Put(w.ctx, write.Key, []byte(write.Value))

		w.mu.Lock()
		if p := &w.history.Plain[i]; err != nil {
			p.Fragile = true
		} else if plan.Client.W <= w.Store.Replicas/2 {
			p.Fragile = p.Fragile || slices.ContainsFunc(w.Faults, fault.movesKeys) // its one node may be removed while it is down
		} else {
			p.Majority, w.everywhere[i] = time.Now(), plan.Client.W == w.Store.Replicas && !p.Fragile
		}
		w.mu.Unlock()
	}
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
		if r.Stamp = hlc.Max(r.Stamp, v.Stamp); wire.CheckKey(key) == nil {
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
