package sim

import (
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// The simulation meets these by chance. Here each is met for sure, and held to the same promises.

// story runs a job with many conflicts on three continents, changed by twist.
func story(t *testing.T, name string, twist func(*scenario)) {
	t.Run(name, func(t *testing.T) {
		s := scenario{
			Store: kv.Config{Nodes: 3, Replicas: 3, Network: kv.Global(), NoSync: true},
			Jobs: []jobPlan{{
				Options: runtime.Options{Mode: runtime.Optimistic, Rollback: runtime.Selective, Clients: 4, NoAdapt: true},
				Tasks:   36, Think: 80 * time.Millisecond,
			}},
			Keys: 4, Span: 2 * time.Second,
		}
		twist(&s)
		synctest.Test(t, func(t *testing.T) {
			if !simulate(t, 1, s) && s.Jobs[0].Options.Mode != runtime.Sequential {
				t.Error("nothing was rolled back")
			}
		})
	})
}

// The messages of a rollback, in the order that they first appear.
var rollbackMessages = map[string]func(transport.Message) bool{
	"report":   func(m transport.Message) bool { return m.Kind() == wire.KindReport },
	"decision": func(m transport.Message) bool { d, ok := m.(*wire.Decision); return ok && len(d.Undos) > 0 },
	"verdict":  func(m transport.Message) bool { return m.Kind() == wire.KindVerdict },
	"undone":   func(m transport.Message) bool { return m.Kind() == wire.KindUndone },
	"withdraw": func(m transport.Message) bool { return m.Kind() == wire.KindWithdraw },
	"progress": func(m transport.Message) bool { p, ok := m.(*wire.Progress); return ok && len(p.Swaps) > 0 },
}

func TestEachRollbackMessageGoesWrong(t *testing.T) {
	long(t)
	const late = 700 * time.Millisecond
	for name, is := range rollbackMessages {
		for fate, delays := range map[string][]time.Duration{"dropped": nil, "delayed": {late}, "sent twice": {0, late}} {
			story(t, name+" "+fate, func(s *scenario) {
				count := 0
				s.tamper = func(_, _ transport.Addr, m transport.Message) ([]time.Duration, bool) {
					if !is(m) {
						return nil, false
					}
					count++
					return delays, count%5 < 3
				}
			})
		}
	}
}

func TestCoordinatorDiesInEachPhase(t *testing.T) {
	long(t)
	for phase, f := range map[string]fault{
		"detect":  {Cue: firstWrite, After: 60 * time.Millisecond},
		"decided": {Cue: rollbackDecided},
		"pause":   {Cue: rollbackDecided, After: 30 * time.Millisecond},
		"swap":    {Cue: rollbackSwapped},
		"resume":  {Cue: rollbackDecided, After: 120 * time.Millisecond},
	} {
		for _, strategy := range []runtime.Strategy{runtime.Selective, runtime.Global} {
			story(t, fmt.Sprint(strategy, " ", phase), func(s *scenario) {
				f.Kind, f.Lasts = killCoordinator, 300*time.Millisecond
				s.Faults, s.Jobs[0].Options.Rollback = []fault{f}, strategy
			})
		}
	}
}

func TestEachFaultOutlastsTheLease(t *testing.T) {
	long(t)
	for _, kind := range slices.Compact(slices.Clone(faultKinds)) {
		for process := range 3 { // see clockError
			if process == 0 || kind == clockAhead || kind == clockBehind {
				story(t, fmt.Sprint(kind, " ", process), func(s *scenario) {
					s.Faults = []fault{{
						Kind: kind, After: 300 * time.Millisecond, Lasts: 7 * time.Second, Victim: 4 + process,
						From: endOf(transport.Coordinator), To: endOf(transport.Node(1)),
					}}
				})
			}
		}
	}
}

func TestClientDies(t *testing.T) {
	story(t, "holding locks", func(s *scenario) {
		s.Jobs[0].Options.Mode, s.Jobs[0].Think = runtime.Sequential, time.Second
		s.Faults = []fault{{Kind: killProcess, After: 700 * time.Millisecond}}
	})
	story(t, "with its write on one replica", func(s *scenario) {
		var began time.Time
		s.tamper = func(from, to transport.Addr, m transport.Message) ([]time.Duration, bool) {
			if began.IsZero() {
				began = time.Now()
			}
			r, ok := m.(*wire.Request)
			return nil, ok && len(r.Tentative) > 0 && uint64(from.Region) != to.ID && time.Since(began) < time.Second
		}
		s.Faults = []fault{{Kind: killProcess, After: 500 * time.Millisecond}}
	})
}

// long skips a test under -short, as the race detector would take seconds over it.
func long(t *testing.T) {
	if testing.Short() {
		t.SkipNow()
	}
}
