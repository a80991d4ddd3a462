package runtime

import (
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// All that a deposed coordinator can still say is what it had journaled. Here every word of it
// arrives again, long after.
func TestWordsOfAnEarlierCoordinatorChangeNothing(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		fabric := storeOf(c).Fabric()
		deposed := time.Now().Add(1500 * time.Millisecond)
		fabric.Net.(*transport.Memory).SetFault(func(from, _ transport.Addr, m transport.Message) []time.Duration {
			if from == transport.Coordinator && m.Kind() != wire.KindReply && time.Now().Before(deposed) {
				return []time.Duration{0, 2 * time.Second}
			}
			return []time.Duration{0}
		})
		time.AfterFunc(time.Until(deposed), func() {
			mustDo(t, labOf(c).KillCoordinator())
			mustDo(t, labOf(c).StartCoordinator())
		})
		mustRun(t, c, counter(60))
		time.Sleep(3 * time.Second)
		wantValue(t, c, "n", "60")
	})
}
