package runtime

import (
	"cmp"
	"context"

	"github.com/mulligan-kv/mulligan/internal/clusterfile"
	"github.com/mulligan-kv/mulligan/internal/datadir"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// openServerJournal returns the journal once coordinator id may lead. The caller has locked its directory.
func openServerJournal(_ context.Context, cfg *clusterfile.File, id int) (*journal, error) {
	dir := datadir.Dir{Path: cfg.Coordinators[id].Data}
	return openJournal(dir.Journal(), journalOptions{window: cmp.Or(cfg.Window.Duration, retrolog.DefaultWindow)})
}
