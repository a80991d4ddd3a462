package node

import (
	"errors"
	"testing"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
)

func TestGate(t *testing.T) {
	held := map[string]retrolog.Versions{"held": {plain("", 5, "v").Version}, "replaced": {plain("", 30, "v").Version}}
	g := gate{
		floor: hlc.EndOf(10), seal: hlc.EndOf(20), offerPass: 7, copyPass: 9,
		final: func(key string) (retrolog.Versions, error) { return held[key], nil },
	}
	flag := func(value string) retrolog.Change {
		c := plain(wire.LockPrefix+"k", 5, value)
		c.Version.Stamp.Origin = wire.Epoch(1).Origin(1, 0)
		return c
	}
	for name, c := range map[string]struct {
		write retrolog.Change
		relay wire.Relay
		pass  uint64
		taken bool
		err   error
	}{
		"above the seal":                          {write: plain("k", 21, "v"), taken: true},
		"below the seal":                          {write: plain("k", 15, "v"), err: wire.ErrTooOld},
		"below the seal, and replaced":            {write: plain("replaced", 15, "v")},
		"below the floor":                         {write: plain("k", 5, "v"), err: wire.ErrTooOld},
		"below the floor, and held":               {write: plain("held", 5, "v")},
		"below the floor, and seemingly replaced": {write: plain("replaced", 5, "v"), err: wire.ErrTooOld},
		"a repair below the floor":                {write: plain("k", 5, "v"), relay: wire.Repaired},
		"a repair below the seal":                 {write: plain("k", 15, "v"), relay: wire.Repaired, err: wire.ErrTooOld},
		"an offer below the seal":                 {write: plain("k", 15, "v"), relay: wire.Offered, pass: 7, taken: true},
		"an offer from before the memo":           {write: plain("k", 15, "v"), relay: wire.Offered, pass: 6, err: wire.ErrTooOld},
		"an offer below the floor":                {write: plain("k", 5, "v"), relay: wire.Offered, pass: 7},
		"its own copy":                            {write: plain("k", 5, "v"), relay: wire.Copied, pass: 9, taken: true},
		"an earlier copy":                         {write: plain("k", 5, "v"), relay: wire.Copied, pass: 8, err: wire.ErrBehind},
		"a job's record":                          {write: plain(wire.JobPrefix+"job\x00", 5, "v"), taken: true},
		"a job's other key":                       {write: plain(wire.JobPrefix+"job\x00done/\x00", 5, "v"), err: wire.ErrTooOld},
		"a late flag":                             {write: flag("up")},
		"a flag that comes down late":             {write: flag(""), taken: true},
	} {
		admitted, err := g.admit(&wire.Request{Final: []retrolog.Change{c.write}, Relay: c.relay, Pass: c.pass})
		if taken := len(admitted) > 0; taken != c.taken || !errors.Is(err, c.err) {
			t.Errorf("%s: taken is %t, %v; want %t, %v", name, taken, err, c.taken, c.err)
		}
	}
}
