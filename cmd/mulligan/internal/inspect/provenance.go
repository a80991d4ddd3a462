package inspect

import (
	"context"
	"iter"
	"maps"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// A Provenance has the task that made a write, and the rollback that undid it, as far as they are known.
type Provenance struct {
	Task     *runtime.Task
	Rollback uint64
}

// Provenances returns those of a key's writes. With an error, it returns what it had found.
func Provenances(ctx context.Context, cluster *runtime.Cluster, rollbacks iter.Seq2[runtime.Rollback, error], history []kv.Revision) (map[hlc.Stamp]Provenance, error) {
	var committed []hlc.Stamp
	for _, v := range history {
		if v.Fate == snapshot.Final && !wire.Plain(v.Stamp) {
			committed = append(committed, v.Stamp)
		}
	}
	found := map[hlc.Stamp]Provenance{}
	tasks, err := cluster.Committers(ctx, committed)
	for stamp, task := range tasks {
		found[stamp] = Provenance{Task: &task}
	}
	open := undoneAmong(history)
	if err != nil || len(open) == 0 {
		return found, err
	}
	for r, err := range rollbacks {
		if maps.Copy(found, open.claim(r)); err != nil || len(open) == 0 {
			return found, err
		}
	}
	return found, nil
}
