package snapshot

import (
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A model is the slow twin of a Store. It forgets nothing, and works each key out
// from scratch. It is a value: a copy does not change with the original.
type model struct {
	writes []retrolog.Write // that arrived and survive
	undos  []retrolog.Undo
	mark   retrolog.Mark
}

func stampOf(w retrolog.Write) hlc.Stamp { return w.Changes[0].Version.Stamp }

func (m model) isOpen(w retrolog.Write) bool { return w.Tentative && stampOf(w).After(m.mark.Horizon) }

func (m model) isUndone(w retrolog.Write) bool {
	s := stampOf(w)
	return m.isOpen(w) && slices.ContainsFunc(m.undos, func(u retrolog.Undo) bool {
		return slices.Contains(u.Stamps, s) || slices.ContainsFunc(u.Fences, func(f retrolog.Fence) bool { return f.Covers(s) })
	})
}

func (m *model) write(w retrolog.Write) {
	late := w.Tentative && !m.isOpen(w)
	repeat := slices.ContainsFunc(m.writes, func(have retrolog.Write) bool { return stampOf(have) == stampOf(w) })
	if !late && !repeat && !m.isUndone(w) {
		m.writes = append(slices.Clip(m.writes), w)
	}
}

// undo returns the stamps of the writes that it took away, in order.
func (m *model) undo(u retrolog.Undo) (gone []hlc.Stamp) {
	m.undos = append(slices.Clip(m.undos), u)
	var kept []retrolog.Write
	for _, w := range m.writes {
		if m.isUndone(w) {
			gone = append(gone, stampOf(w))
		} else {
			kept = append(kept, w)
		}
	}
	m.writes = kept
	slices.SortFunc(gone, hlc.Stamp.Compare)
	return gone
}

func (m *model) advance(to retrolog.Mark) {
	m.mark = retrolog.Mark{Rollback: max(m.mark.Rollback, to.Rollback), Horizon: hlc.Max(m.mark.Horizon, to.Horizon)}
}

func (m model) get(key string) (versions retrolog.Versions, tentative bool) {
	for _, w := range m.writes {
		for _, c := range w.Changes {
			if c.Key != key {
				continue
			}
			if versions = versions.With(c.Version); versions[0].Stamp == stampOf(w) {
				tentative = m.isOpen(w)
			}
		}
	}
	return versions, tentative
}
