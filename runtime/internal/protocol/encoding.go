package protocol

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/bits"
	"reflect"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/codec"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/transport/stream"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// Formats returns those of this package's messages.
func Formats() wire.Formats {
	const clients, coordinator = wire.Clients, wire.Coordinators
	return wire.Join(
		wire.Define(wire.Format[*Join]{From: clients, To: coordinator, Sound: (*Join).sound, Needs: (*Join).needs,
			Denial: func(_ *Join, err error) transport.Message { return &Welcome{Denial: wire.Refuse(err)} }}),
		wire.Define(wire.Format[*Report]{From: clients, To: coordinator, Sound: (*Report).sound, Append: appendReport, Read: readReport,
			Needs: wire.Always[*Report](toRun)}),
		wire.Define(wire.Format[*PlanRequest]{From: clients, To: coordinator, Sound: (*PlanRequest).sound, Needs: (*PlanRequest).needs,
			Denial: func(p *PlanRequest, err error) transport.Message { return wire.Deny(p.ID, err) }}),
		wire.Define(wire.Format[*ListRollbacks]{From: clients, To: coordinator, Needs: wire.Always[*ListRollbacks](wire.ToRead)}),
		wire.Define(wire.Format[*Welcome]{From: coordinator, To: clients}),
		wire.Define(wire.Format[*Verdict]{From: coordinator, To: clients, Append: appendVerdict, Read: readVerdict}),
		wire.Define(wire.Format[*Dismissal]{From: coordinator, To: clients}),
	)
}

var toRun = wire.Need{Access: wire.AsWriter, Action: "run a job or a transaction"}

func (j *Join) needs() wire.Need {
	if j.Restoring != nil {
		return wire.Need{Access: wire.AsAdmin, Action: fmt.Sprint("restore the store to ", *j.Restoring)}
	}
	return toRunWith(j.Strategy, j.Job)
}

func (p *PlanRequest) needs() wire.Need {
	if p.Staying || p.Leaving { // these only keep a place or give it up, and would fill the log
		return toRun
	}
	return toRunWith(p.Strategy, p.Job)
}

// toRunWith asks for an admin if a rollback would pause the whole cluster.
func toRunWith(strategy Strategy, job string) wire.Need {
	if strategy == Selective || strategy == Off || strategy == "" {
		return toRun
	}
	return wire.Need{Access: wire.AsAdmin, Action: fmt.Sprintf("run the job %.80q with the rollback strategy %.20q, which pauses everyone", job, strategy)}
}

// maxRegistrations is the most that a job takes: each of its processes has a client, and may have one for its monitors.
const maxRegistrations = 2 * MaxClients

func (j *Join) sound() bool {
	return uint(j.Client) < maxRegistrations && uint(j.Workers) <= MaxClients && uint(j.Registrations) <= maxRegistrations
}

func (e *PlanRequest) sound() bool {
	const regions = 2 * quorum.MaxNodes // each coordinator may have its own
	strange := func(p Site) bool { return p.Clients < 1 || p.Clients > MaxClients || uint(p.Region) >= regions }
	return !slices.ContainsFunc(e.Sites, strange) && CountClients(e.Sites) <= MaxClients && uint(e.Registrations) <= maxRegistrations
}

// WantsStanding is for [wire.Reply.Answers].
func (e *PlanRequest) WantsStanding() bool { return !e.Leaving }

func (r *Report) sound() bool {
	blamesNobody := func(f Finding) bool { return f.Accusation == nil || len(f.Accusation.Blamed) == 0 }
	return !slices.ContainsFunc(r.Findings.Items, blamesNobody) && max(len(r.Bid.Contested), len(r.Bid.Held)) <= MaxScopes
}

func appendReport(b []byte, p *Report) []byte {
	b = appendStretch(appendOrigin(b, p.Origin), p.Attempts, appendAttempt)
	b = appendStretch(b, p.Findings, func(b []byte, t Finding) []byte { return wire.AppendCBOR(b, t) })
	b = appendEach(b, codec.AppendStamp, p.Bound, p.Floor, p.Synced)
	b = appendEach(b, codec.AppendUint, p.Notices, p.Resumed, uint64(p.RoundTrip), p.Beat, uint64(p.Nearest))
	b = appendEach(b, codec.AppendBool, p.Drained, p.Stopping, p.Leaving, p.Untidy, p.Resting, p.Idle, p.Burdened)
	b = codec.AppendList(b, p.Bid.Contested, appendScope)
	b = codec.AppendList(b, p.Bid.Held, appendScope)
	b = codec.AppendBool(b, p.Bid.Waiting)
	return codec.AppendUint(b, p.Bid.Finished)
}

func readReport(r *codec.Reader, p *Report) {
	*p = Report{
		Origin: readOrigin(r), Attempts: readStretch(r, readAttempt), Findings: readStretch(r, readCBOR[Finding]),
		Bound: r.Stamp(), Floor: r.Stamp(), Synced: r.Stamp(),
		Notices: r.Uint(), Resumed: r.Uint(), RoundTrip: time.Duration(r.Uint()), Beat: r.Uint(), Nearest: int(r.Uint()),
		Drained: r.Bool(), Stopping: r.Bool(), Leaving: r.Bool(), Untidy: r.Bool(), Resting: r.Bool(), Idle: r.Bool(), Burdened: r.Bool(),
		Bid: Bid{Contested: codec.List(r, readScope), Held: codec.List(r, readScope), Waiting: r.Bool(), Finished: r.Uint()},
	}
}

func appendAttempt(b []byte, a AttemptReport) []byte {
	reads := readCodec{monitor.Instant(a.Stamp.Time)}
	b = codec.AppendList(codec.AppendStamp(b, a.Stamp), a.Reads, reads.append)
	b = codec.AppendList(b, a.Folded, func(b []byte, f monitor.FoldedRead) []byte {
		return codec.AppendUint(codec.AppendStamp(reads.append(b, f.Read), f.Since), f.Digest)
	})
	b = codec.AppendList(b, a.Writes, func(b []byte, w monitor.Write) []byte {
		return codec.AppendBytes(b, w.Key)
	})
	b = codec.AppendList(b, a.Scanned, func(b []byte, r monitor.Range) []byte {
		return codec.AppendInt(codec.AppendStamp(appendEach(b, codec.AppendBytes, r.Prefix, r.Through, r.Start, r.End), r.Since), r.Node)
	})
	b = appendEach(codec.AppendUint(codec.AppendInt(b, a.Task), uint64(a.Replicas)), codec.AppendStamp, a.Floor, a.Held)
	b = codec.AppendList(codec.AppendBytes(b, a.TaskName), a.Scheduled, appendScheduled)
	if b = codec.AppendBool(b, a.Span != SpanID{}); a.Span != (SpanID{}) {
		b = codec.AppendBytes(codec.AppendBytes(b, a.Span.Trace[:]), a.Span.Span[:])
	}
	b = appendEach(b, codec.AppendBool, a.InTurn, a.Alone, a.Failed, a.Broken != nil)
	if a.Broken != nil {
		b = wire.AppendCBOR(b, a.Broken)
	}
	return b
}

// ReadBytes is about what a read takes in a report, beside its key.
const ReadBytes = 20

// RangeBytes returns about what a range that was scanned takes in a report.
func RangeBytes(r monitor.Range) int {
	return ReadBytes + len(r.Prefix) + len(r.Through) + len(r.Start) + len(r.End)
}

// Size returns about how many bytes a takes in a report.
func (a *AttemptReport) Size() int {
	size := 128 + len(a.TaskName) + 16*len(a.Scheduled) + violationSize(a.Broken)
	for i := range a.Reads {
		size += ReadBytes + len(a.Reads[i].Key)
	}
	for i := range a.Folded {
		size += 2*ReadBytes + 6 + len(a.Folded[i].Key)
	}
	for _, w := range a.Writes {
		size += 3 + len(w.Key)
	}
	for _, r := range a.Scanned {
		size += RangeBytes(r)
	}
	return size
}

func readAttempt(r *codec.Reader) (a AttemptReport) {
	a.Stamp = r.Stamp()
	reads := readCodec{monitor.Instant(a.Stamp.Time)}
	a.Reads = codec.List(r, reads.read)
	a.Folded = codec.List(r, func(r *codec.Reader) monitor.FoldedRead {
		return monitor.FoldedRead{Read: reads.read(r), Fold: retrolog.Fold{Since: r.Stamp(), Digest: r.Uint()}}
	})
	a.Writes = codec.List(r, func(r *codec.Reader) monitor.Write {
		return monitor.Write{Key: r.Text()}
	})
	a.Scanned = codec.List(r, func(r *codec.Reader) monitor.Range {
		return monitor.Range{Prefix: r.Text(), Through: r.Text(), Start: r.Text(), End: r.Text(), Since: r.Stamp(), Node: r.Int()}
	})
	a.Task, a.Replicas, a.Floor, a.Held = r.Int(), quorum.Set(r.Uint()), r.Stamp(), r.Stamp()
	a.TaskName, a.Scheduled = r.Text(), codec.List(r, readScheduled)
	if r.Bool() {
		copy(a.Span.Trace[:], r.Bytes())
		copy(a.Span.Span[:], r.Bytes())
	}
	a.InTurn, a.Alone, a.Failed = r.Bool(), r.Bool(), r.Bool()
	if r.Bool() {
		a.Broken = new(readCBOR[monitor.Violation](r))
	}
	return a
}

// A readCodec has each read's time go as its distance from the one before. Keys are fetched many at once, so that takes a byte.
type readCodec struct{ last monitor.Instant }

func (c *readCodec) append(b []byte, read monitor.Read) []byte {
	step := int64(read.At - c.last)
	c.last = read.At
	b = codec.AppendInt(codec.AppendStamp(codec.AppendBytes(b, read.Key), read.Version), read.Node)
	return binary.AppendVarint(b, step)
}

func (c *readCodec) read(r *codec.Reader) monitor.Read {
	read := monitor.Read{Key: r.Text(), Version: r.Stamp(), Node: r.Int()}
	zigzag := r.Uint()
	c.last += monitor.Instant(zigzag>>1 ^ -(zigzag & 1))
	read.At = c.last
	return read
}

// A priority's bytes are reversed, which makes a round number short.
func appendScheduled(b []byte, h Scheduled) []byte {
	return codec.AppendUint(codec.AppendInt(codec.AppendInt(b, h.Client), h.Task), bits.ReverseBytes64(math.Float64bits(h.Priority)))
}

func readScheduled(r *codec.Reader) Scheduled {
	return Scheduled{r.Int(), r.Int(), math.Float64frombits(bits.ReverseBytes64(r.Uint()))}
}

func appendVerdict(b []byte, v *Verdict) []byte {
	b = appendStretch(appendOrigin(b, v.Origin), v.Notices, appendNotice)
	b = appendEach(b, codec.AppendStamp, v.Marks.Decided, v.Marks.Horizon, v.Marks.Settled)
	b = appendEach(b, codec.AppendUint, v.Beat, v.Attempts, v.Findings, v.Roster.Version, v.Roster.Absent, v.Roster.Unread)
	b = codec.AppendList(b, v.Turn.Contested, appendScope)
	b = codec.AppendList(b, v.Turn.Held, appendScope)
	b = codec.AppendBool(codec.AppendUint(b, v.Turn.Number), v.Turn.Awaited)
	return appendEach(codec.AppendTime(codec.AppendInt(b, v.Taker), v.Now), codec.AppendBool, v.Hold, v.Done, v.Replan, v.Awaited)
}

func readVerdict(r *codec.Reader, v *Verdict) {
	*v = Verdict{
		Origin: readOrigin(r), Notices: readStretch(r, readNotice),
		Marks: Watermarks{r.Stamp(), r.Stamp(), r.Stamp()},
		Beat:  r.Uint(), Attempts: r.Uint(), Findings: r.Uint(), Roster: wire.Roster{Version: r.Uint(), Absent: r.Uint(), Unread: r.Uint()},
		Turn:  Turn{Contested: codec.List(r, readScope), Held: codec.List(r, readScope), Number: r.Uint(), Awaited: r.Bool()},
		Taker: r.Int(), Now: r.Time(), Hold: r.Bool(), Done: r.Bool(), Replan: r.Bool(), Awaited: r.Bool(),
	}
}

func appendNotice(b []byte, n Notice) []byte {
	b = codec.AppendList(codec.AppendStamp(b, n.Stamp), n.Scheduled, appendScheduled)
	b = codec.AppendUint(appendEach(b, codec.AppendBool, n.Known, n.Revoked), n.Rollback)
	b = codec.AppendList(b, n.Gone, func(b []byte, f retrolog.Fence) []byte { return wire.AppendCBOR(b, f) })
	if reflect.ValueOf(n.Violation).IsZero() {
		return codec.AppendBool(b, false)
	}
	return wire.AppendCBOR(codec.AppendBool(b, true), n.Violation)
}

func readNotice(r *codec.Reader) Notice {
	n := Notice{Stamp: r.Stamp(), Scheduled: codec.List(r, readScheduled), Known: r.Bool(), Revoked: r.Bool(), Rollback: r.Uint()}
	n.Gone = codec.List(r, readCBOR[retrolog.Fence])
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

func appendScope(b []byte, s Scope) []byte { return codec.AppendUint(b, uint64(s)) }

func readScope(r *codec.Reader) Scope { return Scope(r.Uint()) }

func readCBOR[T any](r *codec.Reader) (v T) {
	wire.ReadCBOR(r, &v)
	return v
}
