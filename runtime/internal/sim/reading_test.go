package sim

import (
	"fmt"
	"slices"
	"strings"

	"github.com/mulligan-kv/mulligan/hlc"
)

// A CommittedRead is one by a client that sees only what is committed.
type CommittedRead struct {
	Access
	// Acknowledged is the latest commit that any process had been told of when it began.
	Acknowledged hlc.Stamp
}

// A Feed is what one watcher was given after Start and through End.
type Feed struct {
	Prefixes   []string
	Start, End hlc.Stamp
	Commits    []Fed
	// Resumed says that several processes took part, one after another. Finished says that it went on until the cluster was at rest.
	Resumed, Finished bool
}

// A Fed is one commit of a feed.
type Fed struct {
	Stamp  hlc.Stamp
	Writes []Access
}

func (f Feed) wants(key string) bool {
	return f.Prefixes == nil || slices.ContainsFunc(f.Prefixes, func(prefix string) bool { return strings.HasPrefix(key, prefix) })
}

// Viewed checks that each view is one committed state, and as late as it had to be. It also checks that each committed read gave
// a key as it stood at some time since the read began.
func Viewed(h *History) error {
	for _, v := range h.Viewed {
		if err := h.checkView(v); err != nil {
			return err
		}
	}
	for _, r := range h.Reads {
		m := h.at(r.Acknowledged)
		_, ok := m.version(r.Access, endOfTime)
		for _, a := range h.inOrder(FateCommitted) {
			if !ok && a.Stamp.After(r.Acknowledged) {
				m.apply(a)
				_, ok = m.version(r.Access, endOfTime)
			}
		}
		if !ok {
			return fmt.Errorf("a committed read gave %s as %q, which it has not been since %v", r.Key, r.Value, r.Acknowledged)
		}
	}
	return nil
}

// Watched checks that each feed has every commit once and whole, and nothing else.
func Watched(h *History) error {
	for _, f := range h.Feeds {
		if err := h.checkTasksIn(f); err != nil {
			return err
		}
		if err := h.checkPlainWritesIn(f); err != nil {
			return err
		}
	}
	return nil
}

// plainWrite returns the one that made w, if any did. A restore may write the same value again.
func (h *History) plainWrite(w Access) (PlainWrite, bool) {
	i := slices.IndexFunc(h.Plain, func(p PlainWrite) bool { return p.Access == w })
	if i < 0 {
		return PlainWrite{}, false
	}
	return h.Plain[i], true
}

func (h *History) checkTasksIn(f Feed) error {
	unexplained := map[hlc.Stamp]State{}
	for _, c := range f.Commits {
		unexplained[c.Stamp] = State{}
		for _, w := range c.Writes {
			unexplained[c.Stamp][w.Key] = w.Value
		}
	}
	m := h.newModel()
	for _, a := range h.inOrder(FateCommitted) {
		m.apply(a)
		for _, w := range a.changes() {
			if !f.wants(w.Key) || !a.Stamp.After(f.Start) || a.Stamp.After(f.End) && !f.Finished {
				continue
			}
			value, fed := unexplained[a.Stamp][w.Key]
			if _, ok := m.version(Access{w.Key, value}, a.Stamp); !fed || !ok {
				return fmt.Errorf("the feed from %v through %v lacks the write of %s by %v; it has %q", f.Start, f.End, w.Key, a, value)
			}
		}
		for _, w := range a.changes() {
			delete(unexplained[a.Stamp], w.Key)
		}
	}
	for stamp, writes := range unexplained {
		for key, value := range writes {
			if _, plain := h.plainWrite(Access{key, value}); !plain || !f.wants(key) {
				return fmt.Errorf("a feed has %s as %q at %v, which no commit wrote", key, value, stamp)
			}
		}
	}
	return nil
}

// checkPlainWritesIn checks that a feed never takes a key back to an older version. One that has stayed in one process
// repeats no plain write, and ends with each key at least as new as its last.
func (h *History) checkPlainWritesIn(f Feed) error {
	newest := map[string]hlc.Stamp{}
	for _, c := range f.Commits {
		byTask := slices.ContainsFunc(h.Attempts, func(a Attempt) bool { return a.Stamp == c.Stamp })
		for _, w := range c.Writes {
			written := c.Stamp
			if p, plain := h.plainWrite(w); plain && !byTask {
				written = p.Stamp
			}
			if !byTask && !f.Resumed && !written.After(newest[w.Key]) {
				return fmt.Errorf("a feed has %s as %q of %v at %v, after its version of %v", w.Key, w.Value, written, c.Stamp, newest[w.Key])
			}
			newest[w.Key] = hlc.Max(newest[w.Key], written)
		}
	}
	for _, p := range h.Plain {
		if f.Finished && !f.Resumed && f.wants(p.Key) && !p.Fragile && p.Stamp.After(f.Start) && newest[p.Key].Before(p.Stamp) {
			return fmt.Errorf("a feed ends without the plain write of %s as %q at %v", p.Key, p.Value, p.Stamp)
		}
	}
	return nil
}
