package sim

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// An end is the coordinator, one node, or the clients of one region.
type end struct {
	Role   transport.Role
	Number int
}

func endOf(a transport.Addr) end {
	if a.Role == transport.RoleClient {
		return end{a.Role, int(a.Region)}
	}
	return end{a.Role, int(a.ID)}
}

func (w *world) regionOf(a transport.Addr) int { return endOf(a).Number % w.Store.Network.Regions() }

// deliver decides the fate of each message.
func (w *world) deliver(from, to transport.Addr, m transport.Message) []time.Duration {
	w.mu.Lock()
	defer w.mu.Unlock()
	sender := w.owners[from]
	if _, hangup := m.(*wire.Hangup); sender.isDead() && !hangup || w.owners[to].isDead() {
		return nil
	}
	if size := sizeOf(m); size > maxMessage {
		w.broken("Progress", "%v sends a %T of %d bytes, which no network would carry", from, m, size)
		return nil
	}
	w.traffic.note(sender, from, to, m)
	if slices.ContainsFunc(w.lastWords, func(l *lastWord) bool { return l.silences(from, to, m) }) {
		return nil
	}
	if w.heard != nil {
		w.heard[fmt.Sprintf("%v to %v, %T", from, to, m)] = fmt.Sprintf("%+v", m)
	}
	for _, f := range w.faults {
		f.hear(to, m)
	}
	if w.tamper != nil {
		if fate, tampered := w.tamper(from, to, m); tampered {
			return fate
		}
	}
	if frozen := max(sender.frozenFor(), w.owners[to].frozenFor()); frozen > 0 {
		return []time.Duration{frozen}
	}
	var slower time.Duration
	for _, f := range w.faults {
		switch {
		case !f.active() || !w.hinders(f, from, to):
		case f.Kind == slowDown:
			slower = w.Store.Network.Between(w.regionOf(from), w.regionOf(to))
		case f.Kind == stallLink || f.Kind == stallClients:
			return []time.Duration{time.Until(f.begins.Add(f.Lasts))}
		default:
			return nil
		}
	}
	if w.rand.Float64() >= w.Unreliable {
		return []time.Duration{slower}
	}
	late := slower + upTo(w.rand, time.Second)
	return oneOf(w.rand, nil, []time.Duration{late}, []time.Duration{slower, late})
}

// maxMessage stands for a real network's limit, which is too large to reach in a quick test.
const maxMessage = 512 << 10

var formats = wire.Join(wire.NodeFormats(), protocol.Formats())

// sizeOf returns the bytes that m takes on a wire, if it is of a kind that grows with a task.
func sizeOf(m transport.Message) int {
	switch m := m.(type) {
	case *wire.Request:
		return len(formats.Append(nil, m))
	case *wire.Detour: // a reply has a limit of its own, far below a real network's
		if _, request := m.Message.(*wire.Request); request {
			return len(formats.Append(nil, m))
		}
	case *protocol.Report:
		if len(m.Attempts.Items) > 0 {
			return len(formats.Append(nil, m))
		}
	}
	return 0
}

// eavesdrop logs what a cluster that is stuck keeps saying.
func (w *world) eavesdrop() {
	w.mu.Lock()
	w.heard = map[string]string{}
	w.mu.Unlock()
	time.Sleep(3 * time.Second)
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, link := range slices.Sorted(maps.Keys(w.heard)) {
		w.t.Logf("%s: %.600s", link, w.heard[link])
	}
	w.heard = nil
}

// traffic is what the messages have told, whether or not they arrived.
type traffic struct {
	horizon   hlc.Stamp
	published hlc.Stamp               // the furthest horizon that a node beyond the first host has on disk
	lacking   quorum.Set              // the nodes that are away, and not intact
	journals  int                     // that have been lost
	memos     [quorum.MaxNodes]uint64 // each node's serial
	orders    map[order]retrolog.Undo
	plain     map[string]hlc.Stamp   // by value
	written   map[hlc.Stamp][]string // the keys of each attempt
	writes    []sentWrite

	withdrawn []hlc.Stamp
	// missedText says that a delta of sendBulk's went without a text. A restore had taken that away, or its node had yet to
	// hear that it was final.
	missedText bool
}

// An order is a rollback, whose number may be used again once the journal is lost.
type order struct {
	journal  int
	rollback uint64
}

type sentWrite struct {
	to      transport.Addr
	request *wire.Request
}

func newTraffic() traffic {
	return traffic{orders: map[order]retrolog.Undo{}, plain: map[string]hlc.Stamp{}, written: map[hlc.Stamp][]string{}}
}

func (t *traffic) note(sender *process, from, to transport.Addr, m transport.Message) {
	switch m := m.(type) {
	case *wire.Decision:
		if t.horizon = hlc.Max(t.horizon, m.Mark.Horizon); m.Serial != 0 {
			t.lacking = quorum.Set(m.Roster.Unread &^ m.Intact)
		}
		for i, rollback := range m.Undos {
			t.orders[order{t.journals, m.Mark.Rollback - uint64(len(m.Undos)-1-i)}] = rollback.Undo
		}
	case *wire.Progress:
		t.memos[from.ID] = m.Serial
		if from.ID != 0 {
			t.published = hlc.Max(t.published, m.Mark.Horizon)
		}
	case *wire.Withdraw:
		t.withdrawn = append(t.withdrawn, m.Stamps...)
	case *wire.Request:
		for _, c := range m.Final {
			if wire.Plain(c.Version.Stamp) {
				t.plain[string(c.Version.Value)] = c.Version.Stamp
			}
		}
		if len(m.Tentative) > 0 || slices.ContainsFunc(m.Final, isFillerWrite) {
			t.writes = append(t.writes, sentWrite{to, m})
		}
		for _, c := range m.Tentative {
			t.missedText = t.missedText || strings.HasPrefix(c.Key, filler) && c.Version.Delta && len(c.Version.Value) < maxMessage/5
			switch stamp := c.Version.Stamp; {
			case sender != nil && sender.restore != nil:
				sender.restore.note(c)
			case sender != nil && sender.deletion != nil:
				sender.deletion.note(c)
			case sender != nil && sender.follower != nil:
				sender.follower.note(sender, c)
			case sender != nil && sender.changes != nil:
				sender.changes.note(c)
			case !slices.Contains(t.written[stamp], c.Key):
				t.written[stamp] = append(t.written[stamp], c.Key)
			}
		}
	}
}

func isFillerWrite(c retrolog.Change) bool { return isFiller(c.Key) }

// complete adds to a what the messages say of it. They decide its fate only if its process could not hear that, and
// likewise whether it was refused.
func (t *traffic) complete(a *Attempt, fateUnheard, refusalUnheard bool) {
	for _, order := range t.orders {
		a.RolledBack = a.RolledBack || slices.Contains(order.Stamps, a.Stamp) ||
			slices.ContainsFunc(order.Fences, func(f retrolog.Fence) bool { return f.Covers(a.Stamp) })
	}
	if a.Fate == FateOpen && fateUnheard {
		if a.Fate = FateCommitted; a.RolledBack {
			a.Fate = FateUndone
		}
	}
	a.RolledBack = a.RolledBack || slices.Contains(t.withdrawn, a.Stamp)
	if a.Fate != FateCommitted || !a.isTask() {
		return
	}
	sent := t.written[a.Stamp]
	if refusalUnheard && len(a.changes()) > 0 && !slices.ContainsFunc(sent, func(key string) bool { return key >= wire.FirstUserKey }) {
		a.refuse()
	}
	for _, w := range a.changes() {
		if !slices.Contains(sent, w.Key) {
			a.Unsent = append(a.Unsent, w.Key)
		}
	}
}

// refuse sets the attempt's writes aside.
func (a *Attempt) refuse() {
	a.Refused = &Attempt{Stamp: a.Stamp, Writes: a.Writes, Steps: a.Steps}
	a.Writes, a.Steps = nil, nil
}
