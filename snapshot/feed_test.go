package snapshot

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

func readFeed(t *testing.T, s *Store, pageBytes int, after, through hlc.Stamp) (writes []Write) {
	t.Helper()
	for last, more := (Write{}), true; more; {
		page, next, err := s.Feed(last, pageBytes, after, through, func(key string) bool { return key != "unwanted" })
		must(t, err)
		if writes, more = append(writes, page...), next; more {
			last = page[len(page)-1]
		}
	}
	return writes
}

// A reader that follows the horizon is served from memory, and one that starts on the reopened store from the log.
func TestTheFeedIsTheSameFromMemoryAsFromTheLog(t *testing.T) {
	for seed := range uint64(10) {
		r, dir := rand.New(rand.NewPCG(seed, 1)), t.TempDir()
		s, horizon := open(t, dir, Options{}), hlc.Time(100)
		s.Advance(retrolog.Mark{Horizon: at(horizon)})
		var followed []Write
		cursor, late := at(horizon), 0
		for step := range 300 {
			key, value := pick(r, []string{"a", "b", "unwanted", fmt.Sprint("new", step)}), fmt.Sprint(step)
			ahead := horizon + 1 + hlc.Time(r.IntN(10))
			switch r.IntN(6) {
			case 0, 1:
				must(t, s.Write(task(ahead, value, key)))
			case 2:
				s.Undo(undo(ahead))
			case 3:
				version := retrolog.Version{Stamp: hlc.Stamp{Time: ahead - 8, Origin: hlc.Origin(2 + step)}, Value: []byte(value)}
				w := retrolog.Write{Changes: []retrolog.Change{{Key: key, Version: version}}}
				if !version.Stamp.After(at(horizon)) {
					w.Place = at(horizon).Next()
				}
				must(t, s.Write(w))
			case 4:
				horizon += hlc.Time(r.IntN(8))
				s.Advance(retrolog.Mark{Horizon: at(horizon)})
			case 5:
				followed, cursor = append(followed, readFeed(t, s, 1+r.IntN(300), cursor, at(horizon))...), at(horizon)
			}
		}
		for _, w := range followed {
			if !w.Late.IsZero() {
				late++
			}
		}
		if late == 0 || len(s.tail.writes) == 0 {
			t.Fatalf("not staged: %d writes were late, and %d are in memory", late, len(s.tail.writes))
		}
		must(t, s.Close())
		logged := readFeed(t, open(t, dir, Options{}), 200, at(100), cursor)
		if fmt.Sprint(followed) != fmt.Sprint(logged) || !slices.IsSortedFunc(logged, Write.Compare) {
			t.Errorf("seed %d: the feed was\n%v, and from the log is\n%v", seed, followed, logged)
		}
	}
}
