package node

import (
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
)

func TestAFrontierOnTheJournalsHostWaitsForAnOffsiteNode(t *testing.T) {
	var f frontier
	at, asked := hlc.EndOf, time.Now()
	want := func(when string, stamp hlc.Time, current time.Time) {
		t.Helper()
		if got := f.now(); got.stamp != at(stamp) || !got.current.Equal(current) {
			t.Errorf("%s, it is at %d and was current at %v", when, got.stamp.Time, got.current)
		}
	}
	f.hear(at(1), echo{asked, at(5)})
	f.sync(at(5), true)
	want("with the horizon only here", 1, time.Time{})
	f.hear(at(9), echo{asked.Add(time.Second), at(9)})
	want("with an offsite node that is further", 5, asked)
	f.sync(at(12), false)
	want("as an offsite node itself", 12, asked.Add(time.Second))
	f.sync(at(15), true)
	want("once it is none again", 12, asked.Add(time.Second))
}
