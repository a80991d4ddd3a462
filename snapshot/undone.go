package snapshot

import (
	"slices"

	"github.com/mulligan-kv/mulligan/retrolog"
)

// UndoneSince returns, as one undo, all that a replica at the mark m must take back to come level with this one as of its
// last Sync. It is nil if the log no longer goes back so far.
func (s *Store) UndoneSince(m retrolog.Mark) (*retrolog.Undo, error) {
	var all retrolog.Undo
	pin := s.log.ReadFrom(1) // no trim may come between the next two lines
	defer pin.Close()
	whole := s.Extent().Start == retrolog.Position{}
	err := s.log.Scan(1, s.logged(), func(_ uint64, e retrolog.Entry) error {
		switch event := e.Event.(type) {
		case *retrolog.Mark:
			whole = whole || event.Rollback <= m.Rollback
		case *retrolog.Undo:
			for _, stamp := range event.Stamps {
				if stamp.After(m.Horizon) {
					all.Stamps = append(all.Stamps, stamp)
				}
			}
			for _, f := range event.Fences {
				if !f.After.Before(m.Horizon) && !slices.Contains(all.Fences, f) {
					all.Fences = append(all.Fences, f)
				}
			}
		}
		return nil
	})
	if !whole || err != nil {
		return nil, err
	}
	return &all, nil
}
