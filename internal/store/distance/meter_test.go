package distance

import (
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

const ms = time.Millisecond

func TestMeterFollowsTheNetwork(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		net := transport.NewMemory(transport.Delays{}, transport.NewMap(make([]string, 3), []string{""}, 3), 1)
		var trips [3]atomic.Int64 // in ms; a node with none is silent
		for node := range trips {
			link := net.Listen(transport.Node(node))
			defer link.Close()
			link.Serve(func(from transport.Addr, m transport.Message) { link.Send(from, (*wire.Pong)(m.(*wire.Ping))) })
		}
		net.SetFault(func(from, _ transport.Addr, _ transport.Message) []time.Duration {
			if from.Role != transport.RoleNode {
				return []time.Duration{0}
			} else if trip := trips[from.ID].Load(); trip > 0 {
				return []time.Duration{time.Duration(trip) * ms}
			}
			return nil
		})
		m := Start(net.Listen(net.NewClient(0)), fixed{wire.Founding(make([]int, len(trips)))})
		defer m.Close()

		for _, step := range []struct {
			trips []int64
			want  Survey
		}{
			{[]int64{300, 2, 0}, Survey{Timing{2 * ms, 300 * ms, 0}, []time.Duration{300 * ms, 2 * ms, Unknown}, []bool{false, false, true}}},
			{[]int64{900, 6, 90}, Survey{Timing{6 * ms, 900 * ms, 0}, []time.Duration{900 * ms, 6 * ms, 90 * ms}, []bool{false, false, false}}},
			{[]int64{100, 0, 90}, Survey{Timing{90 * ms, 100 * ms, 0}, []time.Duration{100 * ms, 6 * ms, 90 * ms}, []bool{false, true, false}}},
		} {
			for node, trip := range step.trips {
				trips[node].Store(trip)
			}
			time.Sleep(4 * time.Second)
			if got := m.Survey(); got.Timing != step.want.Timing || !slices.Equal(got.Nodes, step.want.Nodes) || !slices.Equal(got.Silent, step.want.Silent) {
				t.Errorf("with %v: got %v, want %v", step.trips, *got, step.want)
			}
		}
	})
}

type fixed struct{ members *wire.Membership }

func (f fixed) Membership() *wire.Membership { return f.members }
func (fixed) Learn(*wire.Membership)         {}
