package inspect

import (
	"strings"
	"testing"
	"time"
)

func TestTimesAsProgramsPrintThem(t *testing.T) {
	want := time.Date(2026, 1, 2, 15, 4, 5, 0, time.UTC)
	now := want.In(time.FixedZone("IST", 5*3600+1800))
	for _, text := range []string{
		"2026-01-02T15:04:05Z", "2026-01-02t15:04:05z", "2026-01-02 20:34:05 +0530", "2026-01-02 15:04:05+00", "2026-01-02 15:04:05 UTC",
		"2026-01-02 11:34:05.000-03:30", "2026-01-02 14:34:05 -0030", "20260102T150405Z", "20260102T160405+0100", "@1767366245", "@1767366245.0",
		"2026-01-02T15:04:05,000000000+00:00", "2026-01-02 16:04:05 +0100 CET", "Fri Jan  2 15:04:05 UTC 2026", "Fri Jan  2 20:34:05 IST 2026",
		"Fri Jan  2 18:04:05 +03 2026", "Fri Jan  2 03:04:05 PM UTC 2026", "Fri 02 Jan 2026 03:04:05 PM UTC", "Fri, 02 Jan 2026 15:04:05 GMT",
		"Fri Jan 2 16:04:05 2026 +0100", "02/Jan/2026:16:04:05 +0100", "2026/01/02 15:04:05 UTC",
	} {
		if m, err := ParseMoment(text, now); err != nil || !m.stamp.Time.Wall().Equal(want) {
			t.Errorf("%s is %v (%v)", text, m.stamp, err)
		}
	}
	for text, want := range map[string]string{
		"2026-01-02 15:04:05": "no offset", "20260102T150405": "no offset", "2026-01-02": "no offset", "Fri Jan  2 03:04:05 PM 2026": "no offset",
		"2026-01-02 15:04:05 CST": "not unique", "2026-01-02 15:04:05 +2500": "no zone", "2026-13-02 15:04:05Z": "is not a stamp",
	} {
		if _, err := ParseMoment(text, now); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", text, err)
		}
	}
}
