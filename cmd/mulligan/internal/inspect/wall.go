package inspect

import (
	"cmp"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
)

var (
	unixTime = regexp.MustCompile(`^@(\d{1,18})(?:\.(\d{1,9}))?$`)
	// zoned cuts a time, in upper case, into what comes before its zone, an offset or a name or both, and any year after it.
	zoned = regexp.MustCompile(`^(.*?(?:\d:|T\d\d)\d\d(?::?\d\d(?:[.,]\d+)?)?(?: [AP]M)?(?: \d{4})?) ?(?:(?:UTC|GMT)?([+-]\d\d)(?::?(\d\d))?)? ?([A-Z]{1,5})?( \d{4})?$`)

	// layouts are how date, databases and logs print a time, without its zone. Go allows a fraction after any seconds.
	layouts = []string{
		"2006-01-02T15:04:05", "2006-01-02 15:04:05", "2006/01/02 15:04:05", "2006-01-02T15:04", "2006-01-02 15:04", "20060102T150405", "20060102T1504",
		"Mon Jan 2 15:04:05 2006", "Mon Jan 2 3:04:05 PM 2006", "Mon 2 Jan 15:04:05 2006", "Mon 2 Jan 2006 15:04:05", "Mon 2 Jan 2006 3:04:05 PM",
		"Mon, 2 Jan 2006 15:04:05", "2/Jan/2006:15:04:05",
	}
)

// parseWall reads a span back from now, or a time that has a zone. The zone's name may be that of now.
func parseWall(text string, now time.Time) (time.Time, error) {
	if span, err := time.ParseDuration(text); err == nil {
		if !strings.HasPrefix(text, "-") {
			return time.Time{}, usage.Errorf("%s: a span counts back from now; write -%v", text, span)
		}
		return now.Add(span), nil
	}
	if m := unixTime.FindStringSubmatch(text); m != nil {
		return time.Unix(number(m[1]), number((m[2] + "000000000")[:9])), nil
	}
	if day, err := time.Parse(time.DateOnly, text); err == nil {
		return time.Time{}, zoneless(text, day)
	}
	if m := zoned.FindStringSubmatch(strings.ToUpper(strings.Join(strings.Fields(text), " "))); m != nil {
		for _, layout := range layouts {
			if wall, err := time.Parse(layout, m[1]+m[5]); err == nil {
				return inZone(text, wall, m[2], m[3], m[4], now.Location())
			}
		}
	}
	return time.Time{}, usage.Errorf("%.120q is not a stamp, a time such as 2026-01-02T15:04:05Z, a span such as -10s, a snapshot's name or latest", text)
}

// inZone returns the time at which a zone's clocks show wall.
func inZone(text string, wall time.Time, hours, minutes, name string, local *time.Location) (time.Time, error) {
	switch {
	case hours != "":
		offset, err := time.ParseDuration(hours + "h" + cmp.Or(minutes, "0") + "m")
		if err != nil || offset.Abs() >= 24*time.Hour || number(minutes) >= 60 {
			return time.Time{}, usage.Errorf("%s: no zone has that offset from UTC", text)
		}
		return wall.Add(-offset), nil
	case name == "":
		return time.Time{}, zoneless(text, wall)
	case name == "Z" || name == "UTC" || name == "GMT":
		return wall, nil
	}
	for _, near := range []time.Duration{-24 * time.Hour, 24 * time.Hour} { // the clocks may have changed that day
		if own, offset := wall.Add(near).In(local).Zone(); own == name {
			return wall.Add(-time.Duration(offset) * time.Second), nil
		}
	}
	return time.Time{}, usage.Errorf("%s: %s is not this machine's zone, and such names are not unique; give the offset, as in %s+02:00", text, name, wall.Format(withoutZone))
}

const withoutZone = "2006-01-02T15:04:05.999999999"

func zoneless(text string, wall time.Time) error {
	return usage.Errorf("%s has no offset from UTC; write %sZ for UTC, or add yours as in %[2]s+02:00", text, wall.Format(withoutZone))
}

func number(digits string) int64 {
	n, _ := strconv.ParseInt(digits, 10, 64) // none is 0
	return n
}
