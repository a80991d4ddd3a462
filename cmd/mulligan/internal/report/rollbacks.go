package report

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime"
)

const (
	maxMarks   = 1000    // rollbacks drawn
	maxTold    = 3       // violations in one story
	maxTracked = 100_000 // keys whose conflicts are counted
	hotKeys    = 10
)

// A mark is a rollback as the page draws it. Its times are milliseconds into the run.
type mark struct {
	ID       uint64   `json:"id"`
	TViolate float64  `json:"violate"`
	Detected float64  `json:"detected"`
	Lanes    []int    `json:"lanes"`
	Story    []string `json:"story"`
}

// A conflict is the record of one key's part in violations.
type conflict struct {
	Key                string
	Stale, Undone, Cut int
	clients            map[int]bool // a few of them
}

// A digest is what the page keeps of the rollbacks.
type digest struct {
	marks     []mark
	total     int
	conflicts map[string]*conflict
}

func (r *Recorder) digest(rollbacks iter.Seq2[runtime.Rollback, error]) (d digest, _ error) {
	d.conflicts = map[string]*conflict{}
	stride := 1
	for rollback, err := range rollbacks {
		if err != nil {
			return d, err
		} else if rollback.Detected.Before(r.began) {
			continue
		}
		for _, v := range rollback.Violations {
			d.count(v)
		}
		if d.total%stride == 0 {
			d.marks = append(d.marks, r.mark(rollback))
		}
		if d.total++; len(d.marks) == maxMarks {
			for i := range maxMarks / 2 {
				d.marks[i] = d.marks[2*i]
			}
			d.marks, stride = d.marks[:maxMarks/2], 2*stride
		}
	}
	return d, nil
}

func (d *digest) count(v monitor.Violation) {
	of := func(key string, parties ...hlc.Stamp) *conflict {
		c := d.conflicts[key]
		if c == nil {
			if c = (&conflict{Key: short(key), clients: map[int]bool{}}); len(d.conflicts) < maxTracked {
				d.conflicts[key] = c
			}
		}
		for _, s := range parties {
			if client, ok := wire.ClientOf(s.Origin); ok && !s.IsZero() && len(c.clients) < 3 {
				c.clients[client] = true
			}
		}
		return c
	}
	if s := v.Witness.Stale; s != nil && s.Undone {
		of(s.Key).Undone++
	} else if s != nil {
		of(s.Key, append([]hlc.Stamp{s.Missed}, v.Blamed...)...).Stale++
	}
	for _, h := range v.Witness.Cut {
		of(h.Key, h.Stamp).Cut++
	}
}

// hottest ranks by the violations that a key caused, before those that it only passed on.
func (d *digest) hottest() []*conflict {
	all := slices.SortedFunc(maps.Values(d.conflicts), func(a, b *conflict) int {
		return cmp.Or(b.Stale+b.Cut-a.Stale-a.Cut, b.Undone-a.Undone, strings.Compare(a.Key, b.Key))
	})
	return all[:min(len(all), hotKeys)]
}

// Advice says what to try about the key.
func (c *conflict) Advice() string {
	switch {
	case c.Cut > c.Stale:
		return "It breaks a predicate. Have its writers read the predicate's other keys first."
	case c.Stale == 0:
		return "Its readers fall with its writer. Mend the conflict that undoes the writer."
	case len(c.clients) > 2:
		return "Several clients race on it. Split it into a key for each, or use fewer clients."
	}
	return "Two clients race on it. Place the tasks that use it on one client, or in one region."
}

// short keeps users' text from making the page large.
func short(s string) string {
	const most = 160
	if s = text.Printable(s); len(s) > most {
		return strings.ToValidUTF8(s[:most], "") + "…"
	}
	return s
}

func (r *Recorder) since(t time.Time) float64 { return float64(t.Sub(r.began).Microseconds()) / 1000 }

func (r *Recorder) mark(rollback runtime.Rollback) mark {
	m := mark{ID: rollback.ID, Detected: r.since(rollback.Detected), TViolate: max(0, r.since(rollback.TViolate.Time.Wall())), Lanes: []int{}}
	for _, client := range rollback.AffectedClients {
		m.Lanes = append(m.Lanes, client/r.perLane)
	}
	m.Lanes = slices.Compact(m.Lanes)

	say := func(format string, args ...any) { m.Story = append(m.Story, fmt.Sprintf(format, args...)) }
	say("Rollback %d, %s, for %s. T_violate is %v.", rollback.ID, rollback.Strategy, short(rollback.Predicate), rollback.TViolate)
	for _, v := range rollback.Violations[:min(len(rollback.Violations), maxTold)] {
		blamed := v.Blamed[0]
		switch s := v.Witness.Stale; {
		case s == nil:
			say("%s completed this: %s.", wire.Writer(blamed.Origin), short(v.Witness.String()))
		case s.Undone:
			say("%s read %s on node %d, from an attempt of %s that was undone.", wire.Writer(blamed.Origin), short(s.Key), s.Node, wire.Writer(s.Version.Origin))
		default:
			say("%s read %s on node %d, and missed what %s had written %v before.",
				wire.Writer(blamed.Origin), short(s.Key), s.Node, wire.Writer(s.Missed.Origin), round(blamed.Time.Sub(s.Missed.Time)))
		}
	}
	if more := len(rollback.Violations) - maxTold; more > 0 {
		say("Further violations: %d.", more)
	}
	p := rollback.Phases
	say("Clients paused: %d. Keys taken back: %d. It took %v to detect, %v to decide, and %v until every node had swapped.",
		len(rollback.AffectedClients), rollback.Keys, round(p.Detect), round(p.Decide), round(p.Swap))
	return m
}

func round(d time.Duration) time.Duration { return d.Round(100 * time.Microsecond) }
