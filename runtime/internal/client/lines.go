package client

import (
	"slices"

	"github.com/mulligan-kv/mulligan/monitor"
)

// A process's transactions run side by side, and a thousand that want one key would all but one be rolled back, again and
// again. So an attempt that another of its client's has overtaken is given up before it writes, and its task claims the
// keys that it lost on. From then on it waits in line for them, and whoever would write one meanwhile joins the line too.

// lines has the tasks that wait for each key. A task joins all its lines at once, so none waits for a later one.
type lines map[string][]*task

// A place is where a task is in its lines.
type place uint8

const (
	outOfLine place = iota
	inLine
	atFront // of all of them
)

// overtaken is why an attempt is given up that lost to its own client, on these keys.
type overtaken struct{ keys []string }

func (overtaken) Error() string { return "another transaction of this process came first" }

// contested returns the keys on which tx is bound to lose, or would make another lose that has waited for them.
func (c *client) contested(tx *Tx, a *attempt, reads []monitor.Read) (keys []string) {
	stands := func(w *attempt) bool { return w != nil && !w.doomed && !w.withdrawn }
	for _, r := range reads {
		if w := c.intake.written[r.Key]; stands(w) && r.Version.Before(w.stamp) {
			keys = append(keys, r.Key)
		}
	}
	for _, r := range tx.scanned {
		for key, w := range c.intake.written {
			if r.Has(key) && stands(w) && w.stamp.After(r.Since) && tx.findRead(key) < 0 {
				keys = append(keys, r.Prefix)
				break
			}
		}
	}
	for i := 0; !a.alone && len(c.backlog.lines) > 0 && i < len(tx.writes); i++ {
		if line := c.backlog.lines[tx.writes[i].Key]; line != nil && line[0] != tx.task {
			keys = append(keys, tx.writes[i].Key)
		}
	}
	return keys
}

// claim puts t back with these keys among its claims. It is false if that is not likely to help.
func (b *backlog) claim(t *task, keys []string) bool {
	const mostRounds = 4
	had := len(t.claims)
	b.leaveLines(t)
	if t.claims = slices.Compact(slices.Sorted(slices.Values(append(t.claims, keys...)))); len(t.claims) == had || t.claimed == mostRounds {
		return false
	}
	t.claimed++
	b.ready = append(b.ready, t)
	return true
}

// joinLines reports whether t is at the front, and if not has it wait.
func (b *backlog) joinLines(t *task) bool {
	if t.place == outOfLine && len(t.claims) > 0 {
		if t.place = inLine; b.lines == nil {
			b.lines = lines{}
		}
		for _, key := range t.claims {
			b.lines[key] = append(b.lines[key], t)
		}
		b.advance(t)
	}
	return t.place != inLine
}

// advance reports whether t has just come to the front.
func (b *backlog) advance(t *task) bool {
	if t.place != inLine || slices.ContainsFunc(t.claims, func(key string) bool { return b.lines[key][0] != t }) {
		return false
	}
	t.place = atFront
	return true
}

// leaveLines makes ready the tasks that were waiting only for t.
func (b *backlog) leaveLines(t *task) {
	if t.place == outOfLine {
		return
	}
	t.place = outOfLine
	for _, key := range t.claims {
		line := b.lines[key]
		i := slices.Index(line, t) // as a rule the first
		copy(line[1:], line[:i])
		if line[0], b.lines[key] = nil, line[1:]; len(line) == 1 {
			delete(b.lines, key)
		} else if b.advance(line[1]) {
			b.ready = append(b.ready, line[1])
		}
	}
}
