package engine

import (
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/local"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/contention"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/scheduler"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// contestedWork is a task that needs the turn. A test that starts it panics.
type contestedWork struct{ Work }

func (contestedWork) Wanted() bool    { return true }
func (contestedWork) Contested() bool { return true }

// A contestedSource has so many tasks left, which all write the key "hot".
type contestedSource struct {
	NoTasks
	left int
}

func (s *contestedSource) Next(worker int) *Task {
	if s.left == 0 {
		return nil
	}
	s.left--
	t := &Task{Work: contestedWork{}, Worker: worker}
	t.declare(scheduler.Keys{Writes: []string{"hot"}}, "")
	return t
}

func TestTasksThatWaitForOtherEnginesStayAtTheirSource(t *testing.T) {
	const workers = 4
	held := protocol.Turn{Number: 1, Held: []protocol.Scope{contention.ScopeOf("hot")}}
	for name, c := range map[string]struct {
		pinned bool
		turn   protocol.Turn
	}{
		"out of turn":                    {false, protocol.Turn{}},
		"out of turn and pinned":         {true, protocol.Turn{}},
		"in turn while the key is held":  {false, held},
		"pinned while their key is held": {true, held},
	} {
		t.Run(name, func(t *testing.T) {
			layout := transport.NewMap(make([]string, 1), []string{""}, 1)
			host := &Host{Fabric: quorum.NewFabric(transport.NewMemory(transport.Delays{}, layout, 1), layout, []int{0}, 1)}
			defer host.Fabric.Close()
			host.Sites = local.NewSites(t.Context(), host.Fabric)
			cfg := Config{Mode: Optimistic, Pinned: c.pinned, Join: protocol.Join{Workers: workers, Strategy: protocol.Selective}}
			e := host.New(t.Context(), cfg, &contestedSource{left: 10 * maxBlocked})
			defer e.Discard()
			e.Update(func() {
				e.onWelcome(&protocol.Welcome{Origin: 1}, time.Now())
				e.hearTurn(c.turn, time.Now())
			})
			if waiting := e.Waiting(); waiting < maxBlocked || waiting > maxBlocked+workers {
				t.Errorf("the engine has taken %d tasks, want about %d", waiting, maxBlocked)
			}
		})
	}
}
