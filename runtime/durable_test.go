package runtime

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// The nodes tell the coordinator themselves what they have on disk, so a commit does not wait for the engine to hear that and pass it on.
func TestFarJobCommitsBeforeItsEngineHearsThatItsWritesAreSynced(t *testing.T) {
	const tasks, region, late = 3, 1, 2 * time.Second
	onGlobal(t, func(t *testing.T, c *Cluster) {
		stage(t, c, delay("a Synced for the far engine", late, func(_, to transport.Addr, m transport.Message) bool {
			return clientIn(region, to) && m.Kind() == wire.KindSynced
		}).withDetours())

		var committed atomic.Int64
		ended := launch(t.Context(), c, Job{
			Tasks: tasks, Options: Options{Clients: 2},
			Place: func(int, int) int { return region }, // client 1 is in region 1, and the coordinator in region 0
			Run: func(tx *Tx, _ int) error {
				tx.AfterCommit(func() { committed.Add(1) })
				return increment(tx)
			},
		})
		time.Sleep(late) // no Synced can have arrived yet
		if n := committed.Load(); n != tasks {
			t.Errorf("%d of %d tasks have committed after %v", n, tasks, late)
		}
		mustDo(t, (<-ended).err)
		wantValue(t, c, "n", "3")
	})
}
