package coordinator

import (
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
)

// The nodes' data is from before there were memos. One has a task's write, and none has heard of a horizon.
func TestRecallUndoesAWriteFromBeforeAnyMark(t *testing.T) {
	now, write := time.Now(), hlc.Stamp{Time: 1, Origin: wire.Epoch(1).Origin(0, 0)}
	r := &recall{founding: quorum.NewRing(wire.Founding([]int{0, 1, 2})), replicas: 3, began: now.Add(-time.Minute)}
	var found recovery
	for range 2 {
		for node, tentative := range []hlc.Stamp{{}, write, {}} {
			r.hear(node, &wire.Recollection{Recall: r.question, Tentative: tentative})
		}
		var err error
		if _, found, err = r.step(now, time.Second); err != nil {
			t.Fatal(err)
		}
	}
	decided := newCoordinator(r.founding, r.replicas, found.state, found.unfinished, now).tick(now).decided
	if len(decided) != 1 || decided[0].Order.Fences[0].Last < write.Origin {
		t.Errorf("the horizon will pass the write, after the rollbacks %v", decided)
	}
}
