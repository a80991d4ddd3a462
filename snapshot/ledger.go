package snapshot

import (
	"maps"
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A ledger remembers what was undone, since an undo can overtake its write and a
// write can be sent again.
type ledger struct {
	mark  retrolog.Mark
	undos // its stamps are all after mark.Horizon
}

// refuses reports whether a tentative write must be ignored.
func (l *ledger) refuses(s hlc.Stamp) bool { return !s.After(l.mark.Horizon) || l.cover(s) }

// record notes u, and returns the part of it that is news.
func (l *ledger) record(u retrolog.Undo) (news retrolog.Undo) {
	for _, s := range u.Stamps {
		if !l.refuses(s) {
			l.stamps[s] = struct{}{}
			news.Stamps = append(news.Stamps, s)
		}
	}
	for _, f := range u.Fences {
		f.After = hlc.Max(f.After, l.mark.Horizon) // or the log would say that final writes went
		implies := func(g retrolog.Fence) bool { return g.First <= f.First && f.Last <= g.Last && !g.After.After(f.After) }
		if !slices.ContainsFunc(l.fences, implies) {
			l.fences = append(l.fences, f)
			news.Fences = append(news.Fences, f)
		}
	}
	return news
}

// advance moves the mark forward, and reports whether it moved.
func (l *ledger) advance(m retrolog.Mark) bool {
	old := l.mark
	l.mark = retrolog.Mark{
		Rollback: max(old.Rollback, m.Rollback),
		Horizon:  hlc.Max(old.Horizon, m.Horizon),
	}
	if l.mark.Horizon != old.Horizon {
		maps.DeleteFunc(l.stamps, func(s hlc.Stamp, _ struct{}) bool { return !s.After(l.mark.Horizon) })
		l.mergeFences()
	}
	return l.mark != old
}

// mergeFences keeps the list short. A fence lasts for ever, because its writer's
// clock may show any time. But once the horizon has passed After, the fenced origins
// have nothing left to say, and such a fence can swallow a like one within it.
func (l *ledger) mergeFences() {
	total := func(f retrolog.Fence) bool { return !f.After.After(l.mark.Horizon) }
	for i := len(l.fences) - 1; i > 0; i-- {
		if wide := l.fences[i]; total(wide) {
			kept := slices.DeleteFunc(l.fences[:i], func(f retrolog.Fence) bool { return wide.First <= f.First && f.Last <= wide.Last })
			l.fences, i = append(kept, l.fences[i:]...), len(kept)
		}
	}
}

// restate returns events that rebuild the ledger from nothing.
func (l *ledger) restate() (*retrolog.Undo, *retrolog.Mark) {
	mark := l.mark
	return &retrolog.Undo{Stamps: slices.Collect(maps.Keys(l.stamps)), Fences: slices.Clone(l.fences)}, &mark
}
