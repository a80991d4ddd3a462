package inspect

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/workload"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime"
)

// How much of a rollback is told, beside workload.WitnessesShown. The rest is in --json.
const (
	cutsShown = 2 // each takes a table
	rowsShown = 20
	keysShown = 10 // each is looked up in the logs
)

const restoreCause = "restore"

// failures explains the predicates of the rollbacks that have no violation.
var failures = map[string]string{
	restoreCause:            "The store was being restored to T_violate",
	"coordinator-restarted": "The coordinator started again after it was cut short",
	"lease-expired":         "A client was silent for longer than its lease",
	"held-commits-up":       "A client kept others from committing, because it could not hear the coordinator or reach a node",
	"clock-refused":         "A client's clock was too far ahead",
	"client-left":           "A client left with work undecided",
	"node-returned":         "A node came back after a restart or an absence",
	"node-silent":           "A node fell silent after another had been catching up",
	"plain-write-missed":    "A task that had been found to survive had overwritten a plain write unseen",
	"processes-changed":     "A process joined or left the job",
	"seats-used-up":         "The epoch had no registration left for another client",
}

// A story tells a cascade in sentences.
type story struct {
	*cascade
	out     *render.Output
	history *History
}

// Tell prints the story of c.
func Tell(out *render.Output, c *cascade, values *History) error {
	s := story{c, out, values}
	job := ""
	if c.Job != "" {
		job = " of job " + text.Printable(c.Job)
	}
	out.Linef("Rollback %d%s: %s, %s", c.ID, job, text.Printable(c.Predicate), text.Printable(string(c.Strategy)))
	out.Linef("  T_violate  %v\n  detected   %v", c.TViolate, hlc.FromWall(c.Detected))
	if c.TraceID != "" {
		out.Linef("  trace      %s", text.Printable(c.TraceID))
	}
	s.why()
	s.who()
	s.what()
	s.howLong()
	return values.err
}

// rows prints a table of the first few of n rows.
func (s story) rows(n, most int, header []string, row func(i int) []string) {
	t := render.NewTable(s.out, "    ", header...)
	for i := range min(n, most) {
		_ = t.Row(row(i)...) // the output remembers an error
	}
	_ = t.Flush()
	s.more(n - most)
}

func (s story) more(n int) {
	if n > 0 {
		s.out.Linef("    and %d more in --json", n)
	}
}

func (s story) why() {
	s.out.Linef("\nWhy")
	if len(s.Violations) == 0 {
		answer := "the epoch ended"
		if s.Strategy == runtime.Selective {
			answer = "its process was expelled"
		}
		s.out.Linef("  %s, so %s. There was no violation.", cmp.Or(failures[s.Predicate], "Something failed"), answer)
	}
	shown := workload.WitnessesShown
	if len(s.causes) > 0 && s.causes[0].Witness.Stale == nil {
		shown = cutsShown
	}
	for _, v := range s.causes[:min(len(s.causes), shown)] {
		culprit, stamp := "An attempt", v.TViolate
		if a, ok := blamedAttempt(s.Rollback, v); ok {
			culprit, stamp = fmt.Sprintf("In task %s, client %d", text.TaskLabel(a.Task, a.TaskName), a.Client), a.Stamp
		}
		if v.Witness.Stale != nil {
			s.staleRead(culprit, stamp, v.Witness.Stale)
		} else {
			s.brokenPredicate(culprit, v)
		}
	}
	s.more(len(s.causes) - shown)
}

func (s story) staleRead(reader string, stamp hlc.Stamp, read *monitor.StaleRead) {
	found := "as absent"
	if v, ok := s.history.write(read.Key, read.Version); ok {
		found = "as " + excerpt(v.Value)
	} else if !read.Version.IsZero() {
		found = "as of " + read.Version.String()
	}
	opening := fmt.Sprintf("%s read %s %s on node %d", reader, text.Printable(read.Key), found, read.Node)
	if read.Undone {
		undoer := "an earlier rollback"
		if id := s.undoneBy[read.Version]; id != 0 {
			undoer = fmt.Sprint("rollback ", id)
		}
		if strings.HasPrefix(read.Key, wire.Reserved) {
			s.out.Linef("  %s went on from an attempt of %s, and %s undid that.", reader, wire.Writer(read.Version.Origin), undoer)
			return
		}
		s.out.Linef("  %s; %s had written that, and %s undid it.", opening, wire.Writer(read.Version.Origin), undoer)
		s.whenRead(stamp, read.Read)
		return
	}
	missed, known := s.history.write(read.Key, read.Missed)
	deed := "written " + excerpt(missed.Value) + " there"
	if !known {
		deed = "written there"
	} else if missed.Value == nil {
		deed = "deleted it"
	}
	s.out.Linef("  %s; %s had %s %v before the attempt ended.", opening, wire.Writer(read.Missed.Origin), deed, render.Brief(stamp.Time.Sub(read.Missed.Time)))
	if arrived, ok := missed.Arrived[read.Node]; ok {
		s.out.Linef("  That write took %v to reach node %d.", render.Brief(arrived.Sub(read.Missed.Time.Wall())), read.Node)
	}
	s.whenRead(stamp, read.Read)
}

func (s story) whenRead(stamp hlc.Stamp, read monitor.Read) {
	if at := hlc.Time(read.At); at != 0 {
		s.out.Linef("  The read was at %v, %v before the attempt ended.", at, render.Brief(max(0, stamp.Time.Sub(at))))
	}
}

func (s story) brokenPredicate(culprit string, v monitor.Violation) {
	s.out.Linef("  %s broke %s, for these held at once:", culprit, text.Printable(v.Predicate))
	cut := v.Witness.Cut
	s.rows(len(cut), rowsShown, []string{"KEY", "VALUE", "WHERE", "WRITER", "STAMP"}, func(i int) []string {
		h, where := cut[i], "in stamp order"
		if h.Node != monitor.InStampOrder {
			where = fmt.Sprint("on node ", h.Node)
		}
		return []string{text.Printable(h.Key), excerpt([]byte(h.Value)), where, wire.Writer(h.Stamp.Origin), h.Stamp.String()}
	})
}

func (s story) who() {
	s.out.Linef("\nWho")
	switch {
	case len(s.AffectedClients) == 0:
		s.out.Linef("  No client had to pause.")
	case len(s.AffectedClients) == 1:
		s.out.Linef("  Client %d was paused.", s.AffectedClients[0])
	default:
		s.out.Linef("  Clients %s were paused.", render.NumbersCell(s.AffectedClients))
	}
	if s.Strategy != runtime.Selective {
		if len(s.Undone) > 0 {
			s.out.Linef("  At least %s went, dependent or not.", text.Count(len(s.Undone), "attempt"))
		}
		return
	}
	if len(s.Dependents) == 0 {
		s.out.Linef("  No other attempt depended on it.")
		return
	}
	s.out.Linef("  %s depended on it:", text.Count(len(s.Dependents), "attempt"))
	s.rows(len(s.Dependents), rowsShown, []string{"CLIENT", "TASK", "READ", "WRITTEN BY", "UNDONE BY"}, func(i int) []string {
		d, read := s.Dependents[i], text.Printable(s.Dependents[i].Read.Key)
		if strings.HasPrefix(d.Read.Key, wire.Reserved) {
			read = "(the task before it)"
		}
		return []string{strconv.Itoa(d.Client), text.TaskLabel(d.Task, d.TaskName), read, wire.Writer(d.Read.Version.Origin), fmt.Sprint("rollback ", d.Rollback)}
	})
}

func (s story) what() {
	s.out.Linef("\nWhat went back")
	writes, later := s.writes(), 0
	for _, w := range writes {
		if w.rollback != s.ID {
			later++
		}
	}
	switch {
	case s.Strategy != runtime.Selective && 0 < len(writes) && len(writes) < s.Keys:
		s.out.Linef("  %s: %s, among them these.", s.reach(), text.Count(s.Keys, "key"))
	case s.Strategy != runtime.Selective:
		s.out.Linef("  %s: %s.", s.reach(), text.Count(s.Keys, "key"))
	case len(writes)+s.Keys == 0:
		s.out.Linef("  Nothing had been written.")
	case later > 0:
		s.out.Linef("  %s went back, and %d more in the later rollbacks of its dependents:", text.Count(s.Keys, "key"), later)
	case len(writes) == 0:
		s.out.Linef("  %s went back.", text.Count(s.Keys, "key"))
	default:
		s.out.Linef("  %s went back:", text.Count(s.Keys, "key"))
	}
	if s.Predicate == restoreCause {
		s.out.Linef("  The restore then wrote the old values anew, as `mulligan history KEY` shows.")
	}
	if len(writes) == 0 {
		return
	}
	s.rows(len(writes), keysShown, []string{"KEY", "FROM", "TO", "UNDONE BY"}, func(i int) []string {
		w, from, to := writes[i], "(left the window)", "(left the window)"
		if old, ok := s.history.before(w.key, w.stamp); ok {
			from, to = "(reached no node)", excerpt(old)
		}
		if v, ok := s.history.write(w.key, w.stamp); ok {
			from = excerpt(v.Value)
		}
		return []string{text.Printable(w.key), from, to, fmt.Sprint("rollback ", w.rollback)}
	})
}

// reach says how far back a rollback of the whole store went.
func (s story) reach() string {
	switch {
	case len(s.Violations) == 0:
		return "All that was not committed was undone"
	case s.Strategy == runtime.Restart:
		return "The whole store went back to the job's start"
	case s.Strategy == runtime.Checkpoint && s.Snapshot != "":
		return "The whole store went back to snapshot " + text.Printable(s.Snapshot)
	case s.Strategy == runtime.Checkpoint:
		return "The whole store went back to the last checkpoint"
	}
	return "The whole store went back to T_violate"
}

func (s story) howLong() {
	s.out.Linef("\nHow long")
	if len(s.Swaps) == 0 {
		s.out.Linef("  The times were not recorded: the rollback had not finished.")
		return
	}
	p := s.Phases
	s.out.Linef("  detect %v, decide %v, pause %v, swap %v, resume %v", render.Brief(p.Detect), render.Brief(p.Decide), render.Brief(p.Pause), render.Brief(p.Swap), render.Brief(p.Resume))
	s.rows(len(s.Swaps), len(s.Swaps), []string{"NODE", "KEYS", "METHOD", "SNAPSHOT", "SWAP"}, func(i int) []string {
		swap := s.Swaps[i]
		return []string{strconv.Itoa(swap.Node), strconv.Itoa(swap.Keys), text.Printable(string(swap.Method)), render.Brief(swap.Snapshot).String(), render.Brief(swap.Swap).String()}
	})
}

// excerpt shows the start of a value, bare where that is safe and clear.
func excerpt(value []byte) string {
	const longestBare = 40
	switch s := string(value); {
	case value == nil:
		return "absent"
	case len(s) > longestBare || s == "absent":
		return text.Quote(s)
	default:
		return text.Printable(s)
	}
}
