package report

import (
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/runtime"
)

const (
	maxMarks = 1000 // rollbacks drawn
	maxTold  = 3    // violations in one story
)

// A mark is a rollback as the page draws it. Its times are milliseconds into the run.
type mark struct {
	ID       uint64   `json:"id"`
	TViolate float64  `json:"violate"`
	Detected float64  `json:"detected"`
	Lanes    []int    `json:"lanes"`
	Story    []string `json:"story"`
}

// A digest is what the page keeps of the rollbacks.
type digest struct {
	marks     []mark
	total     int
	conflicts *conflicts
}

func (r *Recorder) digest(rollbacks iter.Seq2[runtime.Rollback, error]) (d digest, _ error) {
	d.conflicts = newConflicts()
	stride := 1
	for rollback, err := range rollbacks {
		if err != nil {
			return d, err
		} else if rollback.Detected.Before(r.began) {
			continue
		}
		d.conflicts.count(rollback)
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
