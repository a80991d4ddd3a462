package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/inspect"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/kv"
)

type restorationJSON struct {
	At       hlc.Stamp `json:"at"`
	Keys     int       `json:"keys"`
	Replaced string    `json:"replaced"`
	Undo     string    `json:"undo"`
}

type restoreFlags struct {
	sourceAt
	force, dryRun bool
}

func newSnapshotRestoreCommand() *cobra.Command {
	var f restoreFlags
	cmd := &cobra.Command{
		Use:   "restore --at T",
		Short: "Put the store back as it was at a moment",
		Long:  "Put the store back as it was at a moment, and with it the progress of its jobs.\nThe state that it replaces is kept as a snapshot.",
		Example: `  mulligan snapshot restore --at -10s --dry-run --data run1
  mulligan snapshot restore --at done --force --data run1`,
		Args: cobra.NoArgs,
		RunE: f.run,
	}
	cmd.Flags().BoolVar(&f.force, "force", false, "do it")
	cmd.Flags().BoolVar(&f.dryRun, "dry-run", false, "only list the keys that would change, even with --force")
	return f.bind(cmd, "")
}

func (f *restoreFlags) run(cmd *cobra.Command, _ []string) error {
	if f.at == "" {
		return usage.Errorf("name the moment to go back to with --at T; `mulligan snapshot list` shows what there is")
	}
	m, err := f.moment()
	if err != nil {
		return err
	}
	if f.dryRun {
		if err := printDiff(cmd, &f.source, inspect.Moment{}, m, ""); err != nil {
			return err
		}
		cmd.PrintErrln("Nothing was changed. To restore, give --force in place of --dry-run.")
		return nil
	}
	if !f.force {
		return usage.Errorf("restore replaces the state of the store: preview it with --dry-run, or do it with --force")
	}
	// Opening for writing is itself a change, so a bad moment is refused before.
	if err := f.inspectAt(cmd, look, m, func(context.Context, inspection, *kv.Snapshot) error { return nil }); err != nil {
		return err
	}
	return f.inspectAt(cmd, change, m, f.restore)
}

func (f *restoreFlags) restore(ctx context.Context, in inspection, target *kv.Snapshot) error {
	done, err := in.cluster.Restore(ctx, target)
	if err != nil {
		return err
	}
	undo := "mulligan snapshot restore --at " + done.Replaced + " --force " + f.flags()
	return in.out.Report(restorationJSON{target.At(), done.Keys, done.Replaced, undo}, `Restored the store to %v; %s changed.
What it replaced is kept as snapshot %s. To go back to that:
  %s
To carry a job on from here, repeat its command as `+"`mulligan run --resume ...`.",
		target.At(), text.Count(done.Keys, "key"), done.Replaced, undo)
}
