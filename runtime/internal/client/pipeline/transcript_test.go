package pipeline

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/datadriven"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// TestTranscripts plays the stories in testdata to a pipeline, and prints its effects after each line; -rewrite records them.
// Times are in milliseconds, and an attempt is named by its time. A time printed as <10 is just before 10.
//
//	attempt at=MS [read=KEY:MS] [write=BYTES] [conditional]   a worker stamps an attempt
//	replicas MS [answered=N] [synced] [plain=KEY:MS]          what the replicas have said of an attempt's writes
//	beat at=MS [limit=MS]                                     a heartbeat, with a retry timeout of 100 and two vouchers
//	verdict [attempts=N] [findings=N] [after=N] [doom=(MS,...)] [gone] [decided=MS] [horizon=MS] [settled=MS] [now=MS] [foreign]
//	                                                          the notices follow N others; a foreign one is for another engine
//	undone MS                                                 a node says that another engine's write is undone
//	publish horizon=MS [foreign]                              a node tells of the horizon
//	end [horizon=MS rollback=N]                               the registration is over
//	state                                                     prints what the pipeline holds
func TestTranscripts(t *testing.T) {
	datadriven.Walk(t, "testdata", func(t *testing.T, path string) {
		s := &stage{now: dawn, writes: map[int]*fakeWrite{}, fates: map[int]int{}}
		s.Pipeline = New[int](&protocol.Welcome{Origin: own}, func() time.Time { return s.now }, 0)
		datadriven.RunTest(t, path, func(t *testing.T, d *datadriven.TestData) string {
			s.lines = nil
			s.play(t, d)
			s.printEffects()
			return strings.Join(s.lines, "\n")
		})
		for at, fates := range s.fates {
			if fates != 1 {
				t.Errorf("attempt %d was given %d fates", at, fates)
			}
		}
	})
}

var (
	dawn         = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	own, foreign = wire.Epoch(2).Origin(1, 0), wire.Epoch(2).Origin(2, 0)
)

// A stage has the pipeline, and stands in for the engine around it.
type stage struct {
	*Pipeline[int]
	now    time.Time
	writes map[int]*fakeWrite // by attempt
	stamps map[int]hlc.Stamp  // by attempt
	fates  map[int]int        // how many each attempt has been given
	lines  []string
}

type fakeWrite struct {
	answered int
	synced   bool
	plain    []retrolog.Change
}

func (w *fakeWrite) Synced() bool { return w.synced }

func (w *fakeWrite) Unseen(replicas int) ([]retrolog.Change, bool) {
	return w.plain, w.plain != nil || w.synced || w.answered >= replicas
}

func wall(ms int) time.Time { return dawn.Add(time.Duration(ms) * time.Millisecond) }

func endOf(ms int) hlc.Stamp { return hlc.EndOf(hlc.FromWall(wall(ms))) }

// stampAt returns the stamp of the attempt with this name, or else one of another engine.
func (s *stage) stampAt(ms int) hlc.Stamp {
	if stamp, ok := s.stamps[ms]; ok {
		return stamp
	}
	return hlc.Stamp{Time: hlc.FromWall(wall(ms)), Origin: foreign}
}

func (s *stage) name(stamp hlc.Stamp) string {
	ms := int(max(0, stamp.Time.Wall().Sub(dawn).Round(time.Millisecond).Milliseconds()))
	if attempt, ok := s.stamps[ms]; ok && stamp.Before(attempt) {
		return fmt.Sprint("<", ms)
	}
	return fmt.Sprint(ms)
}

func (s *stage) say(format string, args ...any) {
	s.lines = append(s.lines, fmt.Sprintf(format, args...))
}

// args are those of one line of a story.
type args struct {
	t *testing.T
	*datadriven.TestData
}

func (a args) number(name string) (n int) {
	a.MaybeScanArgs(a.t, name, &n)
	return n
}

func (a args) parse(text string) int {
	n, err := strconv.Atoi(text)
	if err != nil {
		a.Fatalf(a.t, "%v", err)
	}
	return n
}

// version parses KEY:MS.
func (a args) version(name string) (key string, ms int) {
	var text string
	a.ScanArgs(a.t, name, &text)
	key, at, _ := strings.Cut(text, ":")
	return key, a.parse(at)
}

func (a args) origin() hlc.Origin {
	if a.HasArg("foreign") {
		return foreign
	}
	return own
}

func (s *stage) play(t *testing.T, d *datadriven.TestData) {
	a := args{t, d}
	if d.HasArg("at") {
		s.now = wall(a.number("at"))
	}
	switch d.Cmd {
	case "attempt":
		s.attempt(a)
	case "replicas":
		w := s.writes[a.parse(d.CmdArgs[0].Key)]
		w.answered, w.synced = a.number("answered"), d.HasArg("synced")
		if d.HasArg("plain") {
			key, ms := a.version("plain")
			w.plain = []retrolog.Change{{Key: key, Version: retrolog.Version{Stamp: s.stampAt(ms)}}}
		}
	case "beat":
		beat := Beat{Now: s.now, Wall: s.now, RetryTimeout: 100 * time.Millisecond, Vouchers: 2}
		if d.HasArg("limit") {
			beat.Limit = func(now hlc.Time) hlc.Time { return min(now, endOf(a.number("limit")).Time) }
		}
		s.Heartbeat(beat)
	case "verdict":
		s.verdict(a)
	case "undone":
		s.Undone([]hlc.Stamp{s.stampAt(a.parse(d.CmdArgs[0].Key))})
	case "publish":
		s.Published(&wire.Published{Origin: a.origin(), Horizon: endOf(a.number("horizon"))})
	case "end":
		var end *protocol.EpochEnd
		if d.HasArg("horizon") {
			end = &protocol.EpochEnd{Horizon: endOf(a.number("horizon")), Rollback: uint64(a.number("rollback"))}
		}
		s.End(end)
	case "state":
		_, bytes := s.Load(false)
		_, unsyncedBytes := s.Load(true)
		s.say("%d open (%d bytes), %d undecided, %d unsynced (%d bytes)", len(s.Open()), bytes, len(s.Undecided()), len(s.Unsynced()), unsyncedBytes)
		s.say("idle: %t, the other engine has failed: %t", s.Idle(), s.Failed(foreign))
	default:
		t.Fatalf("there is no command %s", d.Cmd)
	}
}

func (s *stage) attempt(a args) {
	at := a.number("at")
	attempt := &Attempt[int]{Owner: at, Stamp: s.Stamp(0), Size: a.number("write"), Conditional: a.HasArg("conditional")}
	if a.HasArg("read") {
		key, ms := a.version("read")
		attempt.Reads = []monitor.Read{{Key: key, Version: s.stampAt(ms)}}
	}
	if a.HasArg("write") {
		s.writes[at] = &fakeWrite{}
		attempt.Write = s.writes[at]
	}
	if s.stamps == nil {
		s.stamps = map[int]hlc.Stamp{}
	}
	s.stamps[at], s.fates[at] = attempt.Stamp, 0
	if name := s.name(attempt.Stamp); name != strconv.Itoa(at) {
		s.say("stamped at %s", name)
	}
	s.Add(attempt, protocol.AttemptReport{Attempt: monitor.Attempt{Stamp: attempt.Stamp, Reads: attempt.Reads}})
}

func (s *stage) verdict(a args) {
	v := &protocol.Verdict{
		Origin: a.origin(), Attempts: uint64(a.number("attempts")), Findings: uint64(a.number("findings")), Now: endOf(a.number("now")).Time,
		Marks: protocol.Watermarks{Decided: endOf(a.number("decided")), Horizon: endOf(a.number("horizon")), Settled: endOf(a.number("settled"))},
	}
	v.Notices.After = uint64(a.number("after"))
	doomed, _ := a.Arg("doom")
	for _, at := range doomed.Vals {
		v.Notices.Items = append(v.Notices.Items, protocol.Notice{Stamp: s.stampAt(a.parse(at)), Rollback: v.Notices.After + 1})
	}
	if a.HasArg("gone") {
		v.Notices.Items = append(v.Notices.Items, protocol.Notice{Gone: []retrolog.Fence{{First: foreign, Last: foreign}}})
	}
	if whole := s.Verdict(v, s.now); !whole {
		s.say("the verdict is void")
	}
}

func (s *stage) printEffects() {
	out := s.Take()
	for _, e := range out.Events {
		s.printEvent(e)
	}
	for _, m := range out.Messages {
		r := m.(*protocol.Report)
		s.say("report: bound %s, synced %s, %d notices heard", s.name(r.Bound), s.name(r.Synced), r.Notices)
		for i, attempt := range r.Attempts.Items {
			s.say("  attempt #%d: %s%s", int(r.Attempts.After)+i+1, s.name(attempt.Stamp), s.describe(attempt.Reads...))
		}
		for i, f := range r.Findings.Items {
			v, stale := f.Accusation, f.Accusation.Witness.Stale
			s.say("  finding #%d: %s breaks %s%s, missed %s", int(r.Findings.After)+i+1, s.name(v.Blamed[0]), v.Predicate, s.describe(stale.Read), s.name(stale.Missed))
		}
	}
}

func (s *stage) describe(reads ...monitor.Read) (text string) {
	for _, r := range reads {
		text += fmt.Sprintf(", read %s:%s", r.Key, s.name(r.Version))
	}
	return text
}

func (s *stage) printEvent(e Event[int]) {
	switch e.Kind {
	case Noticed:
		s.say("a notice concerns no attempt")
		return
	case Withdrawn:
		s.say("%d is withdrawn", e.Attempt.Owner)
		return
	case Objected:
		s.say("%d overwrote a plain write to %s", e.Attempt.Owner, e.Plain[0].Key)
		return
	case Doomed:
		s.say("%d is doomed by rollback %d", e.Attempt.Owner, e.Notice.Rollback)
	case Lost:
		s.say("%d is lost in rollback %d", e.Attempt.Owner, e.Notice.Rollback)
	case Committed:
		s.say("%d is committed", e.Attempt.Owner)
	case InDoubt:
		s.say("%d is in doubt", e.Attempt.Owner)
	}
	s.fates[e.Attempt.Owner]++
}
