package coordinator

import (
	"reflect"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/codec"
	"github.com/mulligan-kv/mulligan/internal/store/detector"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime/internal/journal"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A filler sets exported fields, each to a value of its own.
type filler struct {
	count int
	bytes []byte // for every []byte
	only  int    // if not zero, the one bool that is true
	bools int
}

func (f *filler) fill(v reflect.Value) {
	f.count++
	switch kind := v.Kind(); {
	case kind == reflect.Struct && v.Type() == reflect.TypeFor[time.Time]():
		v.Set(reflect.ValueOf(time.Unix(1_800_000_000, int64(f.count)).UTC()))
	case kind == reflect.Struct:
		for i := range v.NumField() {
			if field := v.Type().Field(i); field.IsExported() || field.Anonymous {
				f.fill(v.Field(i))
			}
		}
	case v.Type() == reflect.TypeFor[[]monitor.Fact](): // a report has only the keys of its writes
	case v.Type() == reflect.TypeFor[transport.Message]():
		v.Set(reflect.ValueOf(filled(wire.KindRequest, *f)))
	case v.Type() == reflect.TypeFor[[]byte]():
		v.SetBytes(f.bytes)
	case kind == reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 2, 2))
		f.fill(v.Index(0))
		f.fill(v.Index(1))
	case kind == reflect.Map:
		key, value := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
		f.fill(key)
		f.fill(value)
		v.Set(reflect.MakeMap(v.Type()))
		v.SetMapIndex(key, value)
	case kind == reflect.Array:
		for i := range v.Len() {
			f.fill(v.Index(i))
		}
	case kind == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		f.fill(v.Elem())
	case kind == reflect.String:
		v.SetString("\xff\x00" + string(rune(f.count)))
	case kind == reflect.Bool:
		f.bools++
		v.SetBool(f.only == 0 || f.only == f.bools)
	case v.CanInt():
		v.SetInt(int64(f.count))
	case v.CanFloat():
		v.SetFloat(float64(f.count) / 3)
	case v.CanUint():
		v.SetUint(uint64(f.count))
	case kind != reflect.Func:
		panic("teach the filler about " + v.Type().String())
	}
}

func filled(kind transport.Kind, f filler) transport.Message {
	m := everyFormat.Blank(kind)
	f.fill(reflect.ValueOf(m).Elem())
	return m
}

func roundTrip(t *testing.T, m transport.Message) {
	t.Helper()
	got, err := everyFormat.Read(codec.NewReader(everyFormat.Append(nil, m)))
	if err != nil || !reflect.DeepEqual(got, m) {
		t.Fatalf("sent %#v\ngot %#v, %v", m, got, err)
	}
}

func TestEveryFieldCrossesTheWire(t *testing.T) {
	for kind := wire.KindRequest; kind <= wire.KindListRollbacks || everyFormat.Blank(kind) != nil; kind++ {
		if everyFormat.Blank(kind) == nil {
			t.Fatalf("kind %d is not registered", kind)
		}
		roundTrip(t, everyFormat.Blank(kind))
		for _, bytes := range [][]byte{nil, {}, {0, 0xff}} {
			for only := range 40 {
				roundTrip(t, filled(kind, filler{bytes: bytes, only: only}))
			}
		}
	}
	// A reply has a short form, which no field may be mistaken for.
	for i := range reflect.TypeFor[wire.Reply]().NumField() {
		reply := &wire.Reply{}
		new(filler).fill(reflect.ValueOf(reply).Elem().Field(i))
		roundTrip(t, reply)
	}
}

func TestUnsoundMessagesAreRefused(t *testing.T) {
	unblamed, empty := &protocol.Report{}, &protocol.Report{}
	unblamed.Findings.Items = []protocol.Finding{{Accusation: &monitor.Violation{}}}
	empty.Findings.Items = []protocol.Finding{{}}
	overbid := &protocol.Report{Bid: protocol.Bid{Contested: make([]protocol.Scope, protocol.MaxScopes+1)}}
	for _, m := range []transport.Message{unblamed, empty, overbid, &protocol.Join{Client: -1}, &protocol.PlanRequest{Registrations: -1}, &wire.Progress{}, &wire.Detour{}} {
		if everyFormat.Admit(transport.RoleClient, transport.RoleCoordinator, m) == nil {
			t.Errorf("%#v was admitted", m)
		}
	}
	subscription := filled(wire.KindSubscription, filler{})
	reflect.ValueOf(subscription).Elem().FieldByName("Terms").Elem().FieldByName("Share").SetZero()
	if everyFormat.Admit(transport.RoleClient, transport.RoleNode, subscription) == nil {
		t.Error("a share of none was admitted")
	}
	if everyFormat.Admit(transport.RoleCoordinator, transport.RoleNode, &wire.Decision{Undos: make([]wire.Rollback, 1)}) == nil {
		t.Error("a decision with more undos than rollbacks was admitted")
	}
	if new(wire.Reply).Answers(&wire.Status{}) == nil || new(wire.Reply).Answers(&protocol.PlanRequest{}) == nil {
		t.Error("a reply without a standing was taken for an answer")
	}
	guard, _ := monitor.NewGuard(nil)
	if guard.Check(&monitor.Attempt{Writes: []monitor.Write{{Key: "k", Facts: []monitor.Fact{{Predicate: 7, Holds: true}}}}}) != nil {
		t.Error("a fact about no predicate made a violation")
	}
}

var everyFormat = wire.Join(wire.NodeFormats(), detector.Formats(), protocol.Formats())

// FuzzDecode also gives whatever is admitted to a coordinator that has registered its sender.
func FuzzDecode(f *testing.F) {
	for kind := wire.KindRequest; everyFormat.Blank(kind) != nil; kind++ {
		m := filled(kind, filler{bytes: []byte("v")})
		f.Add(everyFormat.Append(nil, m))
		if r, ok := m.(*protocol.Report); ok {
			r.Attempts.After, r.Findings.After, r.Findings.Items, r.Leaving, r.Untidy = 0, 0, nil, false, false
			f.Add(everyFormat.Append(nil, r))
		}
	}
	f.Add(everyFormat.Append(nil, &protocol.PlanRequest{Job: "has no sites"}))
	f.Fuzz(func(_ *testing.T, data []byte) {
		m, err := everyFormat.Read(codec.NewReader(data))
		if err != nil {
			return
		}
		everyFormat.Append(nil, m)
		now, client := time.Now(), transport.Addr{Role: transport.RoleClient, ID: 1}
		c := newCoordinator(founding(1), 1, journal.State{}, nil, now)
		c.receive(transport.Node(0), &wire.Progress{Incarnation: 1, From: c.state.Epoch, Now: now}, now)
		c.receive(client, &protocol.Join{Run: "job", Registrations: 1, Strategy: protocol.Selective, Now: hlc.FromWall(now)}, now)
		if r, ok := m.(*protocol.Report); ok {
			r.Origin = c.clients[0].origin
		}
		for _, from := range []transport.Addr{client, transport.Node(0)} {
			if everyFormat.Admit(from.Role, transport.RoleCoordinator, m) == nil {
				c.receive(from, m, now)
				c.tick(now)
			}
		}
	})
}
