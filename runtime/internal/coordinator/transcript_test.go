package coordinator

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/datadriven"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime/internal/journal"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// TestTranscripts plays the stories in testdata to the step function; -rewrite records its answers. After each line of
// a story the coordinator ticks, and whatever is new in its effects is printed. A stamp is CLIENT@MILLISECONDS.
//
//	start                                      three nodes come up, or the coordinator restarts from its journal
//	join CLIENT [job=J] of=N [strategy=S]      one of a job's N clients asks to be registered
//	attempt CLIENT at=MS [read=KEY:STAMP] [write=KEY] [in-turn]   it stamps an attempt, to go with its next report
//	report CLIENT bound=MS [synced=MS] [drained] [stopping] [leaving] [BID]
//	nodes [except=ID]                          they answer their last decision
//	wait DURATION                              nothing is heard for so long
//	freeze DURATION                            the coordinator itself stands still
//	hangup CLIENT                              its connection closes
//
// A BID is [contested=(SCOPE,...)] [waiting] [finished=TURN]. With scopes=N it contests the N scopes from 1 on.
func TestTranscripts(t *testing.T) {
	datadriven.Walk(t, "testdata", func(t *testing.T, path string) {
		s := &stage{now: dawn, actors: map[string]*actor{}, said: map[string]string{}}
		datadriven.RunTest(t, path, func(t *testing.T, d *datadriven.TestData) string {
			s.play(t, d)
			return s.tick()
		})
	})
}

var dawn = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

// A stage has the coordinator, and just enough of its nodes, clients and journal to answer it.
type stage struct {
	*coordinator
	now       time.Time
	journal   journal.State
	rollbacks []journal.Rollback
	decisions [3]wire.Decision
	actors    map[string]*actor
	said      map[string]string // to each listener, last
}

type actor struct {
	protocol.Report
	origins []hlc.Origin
	turn    protocol.Turn // as last heard
}

func addrOf(client string) transport.Addr {
	return transport.Addr{Role: transport.RoleClient, ID: uint64(client[0])}
}

func instant(ms int) hlc.Time { return hlc.FromWall(dawn.Add(time.Duration(ms) * time.Millisecond)) }

func (s *stage) play(t *testing.T, d *datadriven.TestData) {
	number := func(name string, n int) int { d.MaybeScanArgs(t, name, &n); return n }
	word := func(name, w string) string { d.MaybeScanArgs(t, name, &w); return w }
	var who string
	if len(d.CmdArgs) > 0 {
		who = d.CmdArgs[0].Key
	}
	switch a := s.actors[who]; d.Cmd {
	case "start":
		s.coordinator = newCoordinator(founding(3), 3, s.journal, s.rollbacks[s.journal.Finished:], s.now)
		s.answer(-1)
	case "nodes":
		s.answer(number("except", -1))
	case "wait", "freeze":
		span, _ := time.ParseDuration(who)
		if s.now = s.now.Add(span); d.Cmd == "wait" {
			s.ticked = s.now
		}
	case "hangup":
		s.receive(addrOf(who), &wire.Hangup{}, s.now)
	case "join":
		s.actors[who] = cmp.Or(a, &actor{})
		s.receive(addrOf(who), &protocol.Join{
			Run: word("job", ""), Process: word("job", ""), Client: int(who[0] - 'a'), Workers: 1, Registrations: number("of", 1), Strategy: protocol.Strategy(word("strategy", "selective")), Now: hlc.FromWall(s.now),
		}, s.now)
	case "attempt":
		attempt := monitor.Attempt{Stamp: hlc.Stamp{Time: instant(number("at", 0)), Origin: a.Origin}}
		if key, version, reads := strings.Cut(word("read", ""), ":"); reads {
			attempt.Reads = []monitor.Read{{Key: key, Version: s.parse(version)}}
		}
		var replicas quorum.Set
		if key := word("write", ""); key != "" {
			attempt.Writes, replicas = []monitor.Write{{Key: key}}, 0b111
		}
		a.Attempts.Items = append(a.Attempts.Items, protocol.AttemptReport{Attempt: attempt, Replicas: replicas, InTurn: d.HasArg("in-turn")})
	case "report":
		r := a.Report
		r.Bound, r.Synced = hlc.EndOf(instant(number("bound", 0))), hlc.EndOf(instant(number("synced", 0)))
		r.Resumed, r.Drained, r.Stopping, r.Leaving = r.Notices, d.HasArg("drained"), d.HasArg("stopping"), d.HasArg("leaving")
		r.Bid = protocol.Bid{Waiting: d.HasArg("waiting"), Finished: uint64(number("finished", 0))}
		for i := range number("scopes", 0) {
			r.Bid.Contested = append(r.Bid.Contested, protocol.Scope(i+1))
		}
		var scopes []int
		d.MaybeScanArgs(t, "contested", &scopes)
		for _, scope := range scopes {
			r.Bid.Contested = append(r.Bid.Contested, protocol.Scope(scope))
		}
		s.receive(addrOf(who), &r, s.now)
	default:
		t.Fatalf("there is no command %s", d.Cmd)
	}
}

func (s *stage) answer(except int) {
	for id, d := range s.decisions {
		if id != except {
			p := &wire.Progress{Incarnation: 1, From: d.From, Mark: d.Mark, Now: s.now}
			if d.CatchUp != nil {
				p.CaughtUp = d.CatchUp.Mark.Rollback
			}
			s.receive(transport.Node(id), p, s.now)
		}
	}
}

func (s *stage) parse(stamp string) hlc.Stamp {
	who, at, _ := strings.Cut(stamp, "@")
	if ms, err := strconv.Atoi(at); err == nil {
		return hlc.Stamp{Time: instant(ms), Origin: s.actors[who].Origin}
	}
	return hlc.Stamp{}
}

func (s *stage) name(stamp hlc.Stamp) string {
	ms := max(0, stamp.Time.Wall().Sub(dawn).Round(time.Millisecond).Milliseconds())
	for who, a := range s.actors {
		if slices.Contains(a.origins, stamp.Origin) {
			return fmt.Sprint(who, "@", ms)
		}
		if slices.Contains(a.origins, stamp.Next().Origin) && stamp.Next().Time == stamp.Time {
			return fmt.Sprint("<", who, "@", ms) // just before that attempt
		}
	}
	return fmt.Sprint(ms)
}

func (s *stage) tick() string {
	var lines []string
	say := func(to, format string, args ...any) {
		if line := fmt.Sprintf(format, args...); s.said[to] != line {
			s.said[to], lines = line, append(lines, to+": "+line)
		}
	}
	out := s.coordinator.tick(s.now)
	s.written(s.now)
	for _, change := range out.nodeChanges {
		say("log", "node %d is %s", change.node, change.state)
	}
	for _, r := range out.decided {
		var undone []string
		for _, a := range r.Undone {
			undone = append(undone, s.name(a.Stamp))
		}
		s.rollbacks = append(s.rollbacks, r)
		say("rollback", "%d, %s, for %s, undoes %v", r.ID, r.Strategy, r.Predicate, undone)
	}
	if out.state != nil {
		s.journal = *out.state
		say("journal", "epoch %d, horizon %s, %d of %d rollbacks finished", s.journal.Epoch, s.name(s.journal.Horizon), s.journal.Finished, s.journal.Rollbacks)
	}
	for _, m := range out.messages {
		who := string(rune(m.to.ID))
		switch a := s.actors[who]; msg := m.msg.(type) {
		case *wire.Decision:
			if s.decisions[m.to.ID] = *msg; len(msg.Undos) > 0 {
				say(fmt.Sprint("to node ", m.to.ID), "undo through rollback %d", msg.Mark.Rollback)
			}
		case *protocol.Welcome:
			a.Report, a.origins = protocol.Report{Origin: msg.Origin}, append(a.origins, msg.Origin)
			say("to "+who, "welcome to epoch %d", wire.EpochOf(msg.Origin))
		case *protocol.Dismissal:
			delete(s.said, "to "+who)
			say("to "+who, "dismissed; its attempts stand through %s", s.name(msg.End.Horizon))
		case *protocol.Verdict:
			news, _ := msg.Notices.News(a.Notices)
			for _, n := range news {
				if a.Notices++; n.Gone != nil {
					say("to "+who, "some are gone")
					continue
				}
				say("to "+who, "%s is doomed by rollback %d", s.name(n.Stamp), n.Rollback)
			}
			state := map[bool]string{true: ", wait"}[msg.Hold] + map[bool]string{true: ", done"}[msg.Done]
			say("marks for "+who, "decided %s, horizon %s, settled %s%s", s.name(msg.Marks.Decided), s.name(msg.Marks.Horizon), s.name(msg.Marks.Settled), state)
			if !a.turn.Equal(msg.Turn) {
				a.turn = msg.Turn
				say("turn for "+who, "%s", describeTurn(msg.Turn))
			}
		}
	}
	return strings.Join(lines, "\n")
}

func describeTurn(turn protocol.Turn) string {
	text := "none"
	if turn.Number != 0 {
		text = fmt.Sprint("number ", turn.Number)
	}
	if turn.Awaited {
		text += ", awaited"
	}
	switch scopes := turn.Contested; {
	case slices.Equal(scopes, []protocol.Scope{protocol.Everything}):
		text += ", everything is contested"
	case len(scopes) > 8:
		text += fmt.Sprintf(", %d scopes are contested", len(scopes))
	case len(scopes) > 0:
		text += fmt.Sprint(", contested ", scopes)
	}
	return text
}
