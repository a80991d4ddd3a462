package runtime

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

const calledDeaf = "does not hear the coordinator"

// A gapMeter measures the longest time between two commits.
type gapMeter struct {
	mu      sync.Mutex
	last    time.Time
	longest time.Duration
}

func (g *gapMeter) event(e Event) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if e.Kind == Committed {
		if !g.last.IsZero() {
			g.longest = max(g.longest, e.At.Sub(g.last))
		}
		g.last = e.At
	}
}

func TestDeafNewcomerCostsAJobLittle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log logBook
		c := start(t, Config{Telemetry: Telemetry{Logger: slog.New(slog.NewTextHandler(&log, nil))}})
		other := newNeighbour(c)
		defer other.Close()
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		job := marking(150, 100*time.Millisecond)
		var gaps gapMeter
		measured := job
		measured.OnEvent = gaps.event
		ours := launch(t.Context(), c, measured)
		time.Sleep(time.Second)
		wantRunning(t, ours)
		var admitted atomic.Bool
		mustDrop(t, c, func(from, to transport.Addr, m transport.Message) bool {
			_, hears := other.addrs.Load(to)
			if reply, ok := m.(*wire.Reply); ok && hears && reply.Standing != nil && len(reply.Standing.Plan.Joined) == 2 {
				admitted.Store(true)
			}
			return hears && from == transport.Coordinator
		})
		theirs := launch(ctx, other.Cluster, job)
		mustDo(t, (<-ours).err)
		netOf(c).SetFault(nil)
		stop()
		<-theirs

		if !admitted.Load() {
			t.Fatal("not staged: the newcomer never had a place in the job's plan")
		}
		t.Log("the longest gap between commits:", gaps.longest)
		if gaps.longest > 3*time.Second {
			t.Errorf("the healthy process committed nothing for %v", gaps.longest)
		}
		if warnings := fmt.Sprint(checkup(t, c).Health.Warnings); !strings.Contains(warnings, calledDeaf) || !strings.Contains(log.String(), calledDeaf) {
			t.Errorf("the warnings are %s, and the log is:\n%s", warnings, &log)
		}
	})
}

func TestHealthyProcessesAreNotCalledDeafAfterAnOutage(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		other := newNeighbour(c)
		defer other.Close()
		job := marking(300, 100*time.Millisecond)
		job.Processes = 2
		ours, theirs := launch(t.Context(), c, job), launch(t.Context(), other.Cluster, job)
		time.Sleep(time.Second)
		wantRunning(t, ours, theirs)
		var complained atomic.Bool
		drop(c, func(_, _ transport.Addr, m transport.Message) bool {
			if e, ok := m.(*protocol.PlanRequest); ok && e.Unanswered {
				complained.Store(true)
			}
			return false
		})
		restartCoordinator(t, c, func() error { time.Sleep(2 * time.Second); return nil })
		if !complained.Load() {
			t.Error("not staged: no process said that it had had no answer")
		}
		if warnings := fmt.Sprint(checkup(t, c).Health.Warnings); strings.Contains(warnings, calledDeaf) {
			t.Errorf("no message was lost, and the warnings are %s", warnings)
		}
		mustDo(t, errors.Join((<-ours).err, (<-theirs).err))
	})
}

// The job's first process is in the middle of a long task, so the coordinator tells the newcomer only to wait.
func TestNewcomerThatIsToldToWaitIsNotCalledDeaf(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		other := newNeighbour(c)
		defer other.Close()
		job := marking(12, 4*time.Second)
		ours := launch(t.Context(), c, job)
		time.Sleep(time.Second)
		wantRunning(t, ours)
		var pending atomic.Int64
		drop(c, func(_, to transport.Addr, m transport.Message) bool {
			_, hears := other.addrs.Load(to)
			if reply, ok := m.(*wire.Reply); ok && hears && reply.Pending && reply.ID != 0 {
				pending.Add(1)
			}
			return false
		})
		theirs := launch(t.Context(), other.Cluster, job)
		mustDo(t, errors.Join((<-ours).err, (<-theirs).err))
		if pending.Load() < 10 {
			t.Errorf("not staged: the newcomer was told to wait only %d times", pending.Load())
		}
		if warnings := fmt.Sprint(checkup(t, c).Health.Warnings); strings.Contains(warnings, calledDeaf) {
			t.Errorf("no message was lost, and the warnings are %s", warnings)
		}
	})
}
