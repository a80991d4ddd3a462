package wire

import (
	"fmt"
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/codec"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// NodeFormats returns those of this package's messages.
func NodeFormats() Formats {
	questions := Join(
		Define(Format[*Request]{From: Clients, To: Nodes, Append: appendRequest, Read: readRequest,
			Sound: func(r *Request) bool { return len(r.Clock) <= MaxNodes && r.Relay <= Recovered },
			Needs: (*Request).needs, Denial: func(m *Request, err error) transport.Message { return Deny(m.ID, err) }}),
		Define(Format[*Reply]{From: Nodes | Coordinators, To: Clients, Append: appendReply, Read: readReply,
			Sound: func(r *Reply) bool { return len(r.Clock) <= MaxNodes }}),
		Define(Format[*Synced]{From: Nodes, To: Clients,
			Append: func(b []byte, s *Synced) []byte { return codec.AppendList(b, s.IDs, codec.AppendUint) },
			Read:   func(r *codec.Reader, s *Synced) { s.IDs = codec.List(r, (*codec.Reader).Uint) }}),
		Define(Format[*Scan]{From: Clients, To: Nodes, Needs: Always[*Scan](ToRead)}),
		Define(Format[*Status]{From: Clients, To: Nodes | Coordinators, Needs: Always[*Status](ToRead)}),
	)
	return Join(
		questions,
		detourFormat(questions),
		Define(Format[*Published]{From: Nodes, To: Clients}),
		Define(Format[*Recover]{From: Clients, To: Coordinators,
			Needs: (*Recover).needs, Denial: func(m *Recover, err error) transport.Message { return Deny(m.ID, err) }}),
		Define(Format[*Durable]{From: Nodes, To: Coordinators, Append: appendDurable, Read: readDurable}),
		Define(Format[*Ping]{From: Clients, To: Nodes | Coordinators, Needs: Always[*Ping](ToRead)}),
		Define(Format[*Pong]{From: Nodes | Coordinators, To: Clients}),
		Define(Format[*Admin]{From: Clients, To: Nodes,
			Sound: func(a *Admin) bool { return a.Missed == nil || a.Missed.Node >= 0 && a.Missed.Node < MaxNodes },
			Needs: (*Admin).needs, Denial: func(m *Admin, err error) transport.Message { return Deny(m.ID, err) }}),
		Define(Format[*Withdraw]{From: Clients, To: Nodes, Needs: Always[*Withdraw](toWrite)}),
		Define(Format[*Undone]{From: Nodes, To: Clients}),
		Define(Format[*Decision]{From: Coordinators, To: Nodes,
			Sound: func(d *Decision) bool { return uint64(len(d.Undos)) <= d.Mark.Rollback && d.Memo.Sound() }}),
		Define(Format[*Membership]{From: Nodes | Coordinators, To: Clients | Nodes, Sound: (*Membership).Sound}),
		Define(Format[*Enlist]{From: Nodes, To: Coordinators, Sound: (*Enlist).sound}),
		Define(Format[*RemoveNode]{From: Clients, To: Coordinators, Sound: func(r *RemoveNode) bool { return r.Node >= 0 && r.Node < MaxNodes },
			Needs: (*RemoveNode).needs, Denial: func(m *RemoveNode, err error) transport.Message { return Deny(m.ID, err) }}),
		Define(Format[*Offer]{From: Clients, To: Nodes, Denial: func(m *Offer, err error) transport.Message { return Deny(m.ID, err) }}),
		Define(Format[*Look]{From: Clients, To: Nodes, Sound: func(l *Look) bool { return l.Share.sound() }, Needs: Always[*Look](ToRead)}),
		Define(Format[*Feed]{From: Clients, To: Nodes, Sound: func(f *Feed) bool { return f.Share.sound() }, Needs: Always[*Feed](ToRead)}),
		Define(Format[*Recall]{From: Coordinators, To: Nodes}),
		Define(Format[*Recollection]{From: Nodes, To: Coordinators, Sound: func(r *Recollection) bool { return r.Memo.Sound() }}),
		Define(Format[*Progress]{From: Nodes, To: Coordinators}),
		Define(Format[*Busy]{From: Nodes, To: Coordinators}),
	)
}

func appendRequest(b []byte, q *Request) []byte {
	b = slices.Grow(b, SizeOf(q.Tentative)+SizeOf(q.Final))
	b = codec.AppendUint(codec.AppendUint(codec.AppendUint(b, q.ID), uint64(q.Epoch)), q.Membership)
	b = codec.AppendList(codec.AppendList(b, q.Tentative, appendChange), q.Final, appendChange)
	b = codec.AppendBool(codec.AppendList(b, q.Reads, codec.AppendBytes[string]), q.Bare)
	b = codec.AppendBool(codec.AppendBool(b, q.FinalOnly), q.Whole)
	b = codec.AppendBool(codec.AppendBool(b, q.Awaited), q.Barrier)
	b = codec.AppendUint(codec.AppendUint(codec.AppendUint(b, uint64(q.Shows)), uint64(q.Relay)), q.Pass)
	b = codec.AppendList(b, q.Everywhere, codec.AppendStamp)
	return appendVector(codec.AppendUint(b, uint64(q.Reader)), q.Clock)
}

func readRequest(r *codec.Reader, q *Request) {
	*q = Request{
		ID: r.Uint(), Epoch: Epoch(r.Uint()), Membership: r.Uint(), Tentative: readChanges(r), Final: readChanges(r),
		Reads: codec.List(r, (*codec.Reader).Text), Bare: r.Bool(), FinalOnly: r.Bool(), Whole: r.Bool(), Awaited: r.Bool(), Barrier: r.Bool(),
		Shows: Showing(r.Byte()), Relay: Relay(r.Byte()), Pass: r.Uint(), Everywhere: codec.List(r, (*codec.Reader).Stamp),
		Reader: hlc.Origin(r.Uint()), Clock: readVector(r),
	}
}

// A change goes as its key and one list: its version, then its base.
func appendChange(b []byte, c retrolog.Change) []byte {
	versions := make(retrolog.Versions, 0, 2) // on the stack, and enough unless the base has concurrent versions
	versions = append(append(versions, c.Version), c.Base...)
	return appendVersions(codec.AppendBytes(b, c.Key), versions)
}

// readChanges reads a counted list. The count is only a claim, so room is earned by the changes read so far. It grows
// eightfold each time: append adds only a quarter, and so copies a long list five times over.
func readChanges(r *codec.Reader) (changes []retrolog.Change) {
	const firstRoom = 1024
	for left := r.Uint(); left > 0; left-- {
		if !r.More() {
			r.Fail()
			return nil
		}
		if len(changes) == cap(changes) {
			room := max(firstRoom, 7*uint64(len(changes)))
			changes = slices.Grow(changes, int(min(left, room)))
		}
		changes = append(changes, readChange(r))
	}
	return changes
}

func readChange(r *codec.Reader) (c retrolog.Change) {
	c.Key = r.Text()
	versions := readVersions(r)
	if len(versions) == 0 {
		r.Fail()
		return c
	}
	if c.Version = versions[0]; len(versions) > 1 {
		c.Base = versions[1:]
	}
	return c
}

// A reply begins with what answers a Request. The rest follows, if there is any.
func appendReply(b []byte, p *Reply) []byte {
	b = codec.AppendList(codec.AppendUint(b, p.ID), p.Values, appendVersions)
	b = codec.AppendBool(appendVector(b, p.Clock), p.Unsure)
	if p.Unseen == nil && p.Keys == nil && !p.More && p.Standing == nil && p.History == nil && p.Rollbacks == nil && p.Next == 0 && !p.Pending && p.Refusal == nil &&
		p.Stretch == nil && p.Pass == 0 && p.Frontier.IsZero() && p.Writes == nil {
		return b
	}
	rest := *p
	rest.ID, rest.Values, rest.Clock, rest.Unsure = 0, nil, nil, false
	return AppendCBOR(b, &rest)
}

func readReply(r *codec.Reader, p *Reply) {
	id, values, clock, unsure := r.Uint(), codec.List(r, readVersions), readVector(r), r.Bool()
	if r.More() {
		ReadCBOR(r, p)
	}
	p.ID, p.Values, p.Clock, p.Unsure = id, values, clock, unsure
}

func appendDurable(b []byte, d *Durable) []byte {
	return codec.AppendList(AppendAddr(b, d.Client), d.Stamps, codec.AppendStamp)
}

func readDurable(r *codec.Reader, d *Durable) {
	*d = Durable{Client: ReadAddr(r), Stamps: codec.List(r, (*codec.Reader).Stamp)}
}

// AppendAddr appends a's role, region and id.
func AppendAddr(b []byte, a transport.Addr) []byte {
	return codec.AppendUint(append(b, byte(a.Role), a.Region), a.ID)
}

// ReadAddr reads what AppendAddr wrote.
func ReadAddr(r *codec.Reader) transport.Addr {
	return transport.Addr{Role: transport.Role(r.Byte()), Region: r.Byte(), ID: r.Uint()}
}

func appendVersions(b []byte, vs retrolog.Versions) []byte {
	b, start := codec.BeginSection(b)
	b, _ = vs.AppendBinary(b) // it never fails
	return codec.EndSection(b, start)
}

func readVersions(r *codec.Reader) (vs retrolog.Versions) {
	if vs.UnmarshalBinary(r.Section()) != nil {
		r.Fail()
	}
	return vs
}

func appendVector(b []byte, v hlc.Vector) []byte {
	b, start := codec.BeginSection(b)
	b, _ = v.AppendBinary(b) // it never fails
	return codec.EndSection(b, start)
}

func readVector(r *codec.Reader) (v hlc.Vector) {
	const maxBytes = 1 << 10 // ample for the largest cluster; a bit of it can stand for an entry
	if b := r.Section(); len(b) > maxBytes || v.UnmarshalBinary(b) != nil {
		r.Fail()
	}
	return v
}

// Answers returns an error if r lacks what the asker of question will look for.
func (r *Reply) Answers(question transport.Message) error {
	whole := true
	switch q := question.(type) {
	case *Scan:
		whole = len(r.Keys) == len(r.Values)
	case *Look:
		whole = q.Span != nil && len(r.Keys) == len(r.Values) && (len(r.Keys) > 0 || !r.More) ||
			q.Span == nil && len(r.Values) <= len(q.Keys) && (len(r.Values) > 0 || len(q.Keys) == 0)
	case *Feed:
		whole = len(r.Writes) > 0 || !r.More
	case *Status, *Recover:
		whole = r.Standing != nil
	case *Admin:
		whole = r.Standing != nil || q.Keep != nil || q.Drop != "" || q.History != "" || q.Replay != nil && len(r.Keys) == len(r.Values) ||
			q.Missed != nil && r.Stretch != nil
	case interface{ WantsStanding() bool }:
		whole = r.Standing != nil || !q.WantsStanding()
	}
	if !whole {
		return fmt.Errorf("%w: the reply does not answer a %T", codec.ErrMalformed, question)
	}
	return nil
}
