package runtime

import (
	"reflect"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/codec"
	"github.com/mulligan-kv/mulligan/internal/quorum"
	"github.com/mulligan-kv/mulligan/internal/stream"
	"github.com/mulligan-kv/mulligan/internal/wire"
	"github.com/mulligan-kv/mulligan/monitor"
)

func init() {
	const clients, coordinator = wire.Clients, wire.Coordinators
	wire.Register(wire.Format[*join]{From: clients, To: coordinator, Sound: (*join).sound})
	wire.Register(wire.Format[*report]{From: clients, To: coordinator, Sound: (*report).sound, Append: appendReport, Read: readReport})
	wire.Register(wire.Format[*enlistment]{From: clients, To: coordinator, Sound: (*enlistment).sound})
	wire.Register(wire.Format[*recall]{From: clients, To: coordinator})
	wire.Register(wire.Format[*welcome]{From: coordinator, To: clients})
	wire.Register(wire.Format[*verdict]{From: coordinator, To: clients, Append: appendVerdict, Read: readVerdict})
	wire.Register(wire.Format[*dismissal]{From: coordinator, To: clients})
}

// maxSeats is the most that a job takes: each of its processes has a client, and may have a sentinel.
const maxSeats = 2 * MaxClients

func (j *join) sound(int) bool { return uint(j.Client) < maxSeats && uint(j.Seats) <= maxSeats }

func (e *enlistment) sound(nodes int) bool {
	regions := nodes + quorum.MaxNodes // each coordinator may have its own
	strange := func(p post) bool { return p.Clients < 1 || p.Clients > MaxClients || uint(p.Region) >= uint(regions) }
	return !slices.ContainsFunc(e.Posts, strange) && countClients(e.Posts) <= MaxClients && uint(e.Seats) <= maxSeats
}

// WantsStanding is for [wire.Reply.Answers].
func (e *enlistment) WantsStanding() bool { return !e.Leaving }

func (r *report) sound(int) bool {
	return !slices.ContainsFunc(r.Tips.Items, func(t tip) bool {
		if t.Accusation != nil {
			return len(t.Accusation.Blamed) == 0
		}
		_, err := monitor.NewGuard(t.Predicates)
		return err != nil
	})
}

func appendReport(b []byte, p *report) []byte {
	b = appendStretch(appendOrigin(b, p.Origin), p.Attempts, appendAttempt)
	b = appendStretch(b, p.Tips, func(b []byte, t tip) []byte { return wire.AppendCBOR(b, t) })
	b = appendEach(b, codec.AppendStamp, p.Bound, p.Floor, p.Synced)
	b = appendEach(b, codec.AppendUint, p.Notices, p.Resumed, uint64(p.RoundTrip))
	b = appendEach(b, codec.AppendBool, p.Drained, p.Stopping, p.Starved, p.Leaving, p.Untidy)
	return codec.AppendList(b, p.Rivals, appendOrigin)
}

func readReport(r *codec.Reader, p *report) {
	*p = report{
		Origin: readOrigin(r), Attempts: readStretch(r, readAttempt), Tips: readStretch(r, readCBOR[tip]),
		Bound: r.Stamp(), Floor: r.Stamp(), Synced: r.Stamp(),
		Notices: r.Uint(), Resumed: r.Uint(), RoundTrip: time.Duration(r.Uint()),
		Drained: r.Bool(), Stopping: r.Bool(), Starved: r.Bool(), Leaving: r.Bool(), Untidy: r.Bool(),
		Rivals: codec.List(r, readOrigin),
	}
}

func appendAttempt(b []byte, a attemptReport) []byte {
	b = codec.AppendList(codec.AppendStamp(b, a.Stamp), a.Reads, func(b []byte, read monitor.Read) []byte {
		return codec.AppendInt(codec.AppendStamp(codec.AppendBytes(b, read.Key), read.Version), read.Node)
	})
	b = codec.AppendList(b, a.Writes, func(b []byte, w monitor.Write) []byte {
		return codec.AppendList(codec.AppendBytes(b, w.Key), w.Facts, appendFact)
	})
	b = appendEach(codec.AppendInt(b, a.Task), codec.AppendStamp, a.Floor, a.Held)
	b = codec.AppendList(b, a.Scheduled, func(b []byte, h handOver) []byte { return codec.AppendInt(codec.AppendInt(b, h.Client), h.Task) })
	if b = codec.AppendBool(b, a.Span != spanID{}); a.Span != (spanID{}) {
		b = codec.AppendBytes(codec.AppendBytes(b, a.Span.Trace[:]), a.Span.Span[:])
	}
	return appendEach(b, codec.AppendBool, a.Alone, a.Failed)
}

func readAttempt(r *codec.Reader) (a attemptReport) {
	a.Stamp = r.Stamp()
	a.Reads = codec.List(r, func(r *codec.Reader) monitor.Read {
		return monitor.Read{Key: r.Text(), Version: r.Stamp(), Node: r.Int()}
	})
	a.Writes = codec.List(r, func(r *codec.Reader) monitor.Write {
		return monitor.Write{Key: r.Text(), Facts: codec.List(r, readFact)}
	})
	a.Task, a.Floor, a.Held = r.Int(), r.Stamp(), r.Stamp()
	a.Scheduled = codec.List(r, func(r *codec.Reader) handOver { return handOver{r.Int(), r.Int()} })
	if r.Bool() {
		copy(a.Span.Trace[:], r.Bytes())
		copy(a.Span.Span[:], r.Bytes())
	}
	a.Alone, a.Failed = r.Bool(), r.Bool()
	return a
}

func appendFact(b []byte, f monitor.Fact) []byte {
	b = codec.AppendInt(codec.AppendInt(b, f.Predicate), f.Literal)
	return codec.AppendBytes(codec.AppendBool(codec.AppendBytes(b, f.Instance), f.Holds), f.Value)
}

func readFact(r *codec.Reader) monitor.Fact {
	return monitor.Fact{Predicate: r.Int(), Literal: r.Int(), Instance: r.Text(), Holds: r.Bool(), Value: r.Text()}
}

func appendVerdict(b []byte, v *verdict) []byte {
	b = appendStretch(appendOrigin(b, v.Origin), v.Notices, appendNotice)
	b = appendEach(b, codec.AppendStamp, v.Marks.Decided, v.Marks.Horizon, v.Marks.Settled)
	b = appendEach(b, codec.AppendUint, v.Attempts, v.Tips, uint64(v.Turn), v.Roster.Version, v.Roster.Absent, v.Roster.Unread)
	return codec.AppendBool(codec.AppendTime(b, v.Now), v.Done)
}

func readVerdict(r *codec.Reader, v *verdict) {
	*v = verdict{
		Origin: readOrigin(r), Notices: readStretch(r, readNotice),
		Marks:    watermarks{r.Stamp(), r.Stamp(), r.Stamp()},
		Attempts: r.Uint(), Tips: r.Uint(), Turn: turn(r.Byte()), Roster: wire.Roster{Version: r.Uint(), Absent: r.Uint(), Unread: r.Uint()},
		Now: r.Time(), Done: r.Bool(),
	}
}

func appendNotice(b []byte, n notice) []byte {
	b = codec.AppendList(codec.AppendStamp(b, n.Stamp), n.Scheduled, codec.AppendInt)
	b = codec.AppendUint(codec.AppendBool(b, n.Known), n.Rollback)
	if reflect.ValueOf(n.Violation).IsZero() {
		return codec.AppendBool(b, false)
	}
	return wire.AppendCBOR(codec.AppendBool(b, true), n.Violation)
}

func readNotice(r *codec.Reader) notice {
	n := notice{Stamp: r.Stamp(), Scheduled: codec.List(r, (*codec.Reader).Int), Known: r.Bool(), Rollback: r.Uint()}
	if r.Bool() {
		n.Violation = readCBOR[monitor.Violation](r)
	}
	return n
}

func appendEach[T any](b []byte, appendItem func([]byte, T) []byte, items ...T) []byte {
	for _, item := range items {
		b = appendItem(b, item)
	}
	return b
}

func appendStretch[T any](b []byte, s stream.Stretch[T], appendItem func([]byte, T) []byte) []byte {
	return codec.AppendList(codec.AppendUint(b, s.After), s.Items, appendItem)
}

func readStretch[T any](r *codec.Reader, readItem func(*codec.Reader) T) stream.Stretch[T] {
	return stream.Stretch[T]{After: r.Uint(), Items: codec.List(r, readItem)}
}

func appendOrigin(b []byte, o hlc.Origin) []byte { return codec.AppendUint(b, uint64(o)) }

func readOrigin(r *codec.Reader) hlc.Origin { return hlc.Origin(r.Uint()) }

func readCBOR[T any](r *codec.Reader) (v T) {
	wire.ReadCBOR(r, &v)
	return v
}
