package coordinator

import (
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

func TestComplaintCountsOnlyWhileTheCoordinatorAnswers(t *testing.T) {
	for name, test := range map[string]struct {
		every         time.Duration
		ticking, deaf bool
	}{
		"it is answered":          {100 * time.Millisecond, true, true},
		"the coordinator stalls":  {100 * time.Millisecond, false, false},
		"its requests are sparse": {time.Second, true, false},
	} {
		t.Run(name, func(t *testing.T) {
			now := time.Now()
			c, _ := stepped(now)
			ask := func(id uint64, nonce string, unanswered bool) {
				e := &protocol.PlanRequest{Job: "j", Nonce: nonce, Sites: []protocol.Site{{Clients: 1}}, Resume: true, Unanswered: unanswered}
				c.receive(transport.Addr{Role: transport.RoleClient, ID: id}, e, now)
			}
			for range 20 {
				if test.ticking {
					c.ticked = now
				}
				ask(1, "healthy", false)
				ask(2, "complaining", true)
				now = now.Add(test.every)
			}
			w := c.groups["j"]
			if len(w.complaints) != 1 {
				t.Fatalf("not staged: the complaints are %v", w.complaints)
			}
			if dropped, warned := len(w.processes) == 1, len(c.health.warnings) > 0; dropped != test.deaf || warned != test.deaf {
				t.Errorf("dropped: %v; warned: %v", dropped, warned)
			}
		})
	}
}
