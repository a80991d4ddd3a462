package snapshot

import (
	"cmp"
	"errors"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// An Absence is a time for which another replica was away.
type Absence struct {
	// It has every surviving tentative write up to the horizon After, and needs those up to Through.
	After, Through hlc.Stamp
	// It may lack the final writes from the log entry Owed on, unless that is zero. Those that have arrived Since are sent too, as far
	// as the log has them. That is when it left, by its own clock.
	Owed  uint64
	Since hlc.Time
}

// A Stretch has some of a log's changes, without their Base.
type Stretch struct {
	// Committed were tentative when they arrived, and Final were not.
	Committed, Final []retrolog.Change
	// Next is the entry that follows the stretch, and More says that the log has it.
	Next uint64
	More bool
}

// absenceMargin allows for the writes that were on their way when an absence began, and for the two replicas' clocks.
const absenceMargin = time.Second

// Missed returns the wanted writes that a replica missed in an absence, from the entry with the given index on, until they
// fill about so many bytes. It has just the tentative writes that committed, and the final writes that arrived meanwhile. The error wraps
// [retrolog.ErrOutsideWindow] if the absence began before the window.
func (s *Store) Missed(a Absence, from uint64, bytes int, wanted func(key string) bool) (Stretch, error) {
	through := Moment{At: endOfTime, Horizon: a.Through}
	if err := cmp.Or(s.checkHorizon(through), s.Sync()); err != nil {
		return Stretch{}, err
	}
	since := max(a.Since.Add(-absenceMargin), s.Extent().Start.At)
	had := retrolog.Everything()
	had.At, had.Horizon = since, a.After
	if a.Owed != 0 {
		had.Index = a.Owed - 1
	}
	p, err := s.patch(had, through.bound(s.logged()))
	if err != nil {
		return Stretch{}, err
	}
	stretch, err := s.stretch(p, max(from, p.log.From), bytes, func(c retrolog.Change, logged retrolog.Logged) bool {
		missed := logged.At > since || logged.Index > had.Index
		if logged.Tentative || logged.Recovered {
			missed = logged.Stamp.After(a.After)
		}
		return missed && !c.Version.Delta && wanted(c.Key) // a delta is logged again as its result
	})
	return stretch, cmp.Or(err, p.close())
}

// Finals returns the writes that were final on arrival, from the entry with the given index on, until they fill about so many
// bytes. It reads no further than the entry through. The error is [retrolog.ErrOutsideWindow] if from has been trimmed.
func (s *Store) Finals(from, through uint64, bytes int) (Stretch, error) {
	if err := s.Sync(); err != nil {
		return Stretch{}, err
	}
	p := &patch{log: s.log.ReadFrom(from), want: Moment{At: endOfTime}.bound(through)}
	if p.log.From > from {
		return Stretch{}, errors.Join(retrolog.ErrOutsideWindow, p.close())
	}
	stretch, err := s.stretch(p, from, bytes, func(retrolog.Change, retrolog.Logged) bool { return true })
	return stretch, cmp.Or(err, p.close())
}

var errStretchFull = errors.New("the stretch is full")

// stretch returns the changes that the patch's wanted state has, and that match.
func (s *Store) stretch(p *patch, from uint64, bytes int, matches func(retrolog.Change, retrolog.Logged) bool) (Stretch, error) {
	through := min(p.want.Index, p.log.Last)
	stretch := Stretch{Next: max(from, through+1)}
	add := func(c retrolog.Change, logged retrolog.Logged) {
		if !matches(c, logged) {
			return
		}
		c.Base = nil
		bytes -= len(c.Key) + len(c.Version.Value) + versionOverhead
		if logged.Tentative || logged.Recovered {
			stretch.Committed = append(stretch.Committed, c)
		} else {
			stretch.Final = append(stretch.Final, c)
		}
	}
	err := s.log.Scan(from, through, func(index uint64, e retrolog.Entry) error {
		if bytes <= 0 {
			stretch.Next, stretch.More = index, true
			return errStretchFull
		}
		return p.survivors(index, e, add)
	})
	if errors.Is(err, errStretchFull) {
		err = nil
	}
	return stretch, err
}

// Recover adds writes that committed on the other replicas while this one was away. The horizon must have passed them already.
// Views then show them just as if they had arrived in time.
func (s *Store) Recover(changes []retrolog.Change) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	news, err := s.admit(retrolog.Write{Changes: changes})
	if err == nil && len(news.Changes) > 0 {
		s.append(&retrolog.Recovery{Changes: news.Changes})
		s.applyWrite(news)
	}
	return err
}
