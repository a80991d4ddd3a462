package main

import (
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

type recoverFlags struct {
	file, tlsDir  string
	force, dryRun bool
}

func newRecoverCommand() *cobra.Command {
	var f recoverFlags
	cmd := &cobra.Command{
		Use:   "recover",
		Short: "Bring back a cluster that has lost the last whole replica of some keys",
		Long: "Bring back a cluster that has lost the last whole replica of some keys, as `cluster status` would say.\n" +
			"It shows which commits may be lost. With --force, the nodes then pool what they have, and serve again.",
		Example: `  mulligan cluster recover --cluster prod/cluster.toml --dry-run
  mulligan cluster recover --cluster prod/cluster.toml --force`,
		RunE: f.run,
	}
	cmd.Flags().BoolVar(&f.force, "force", false, "do it")
	cmd.Flags().BoolVar(&f.dryRun, "dry-run", false, "only show what may be lost, even with --force")
	return requireCluster(bindTLSDir(cmd, &f.tlsDir), &f.file)
}

func (f *recoverFlags) run(cmd *cobra.Command, _ []string) error {
	cfg, err := loadCluster(f.file, f.tlsDir)
	if err != nil {
		return err
	}
	ask := func(force bool) (*wire.Reply, error) {
		return askLeader(cmd.Context(), cfg, func(id uint64) transport.Message { return &wire.Recover{ID: id, Force: force} })
	}
	reply, err := ask(false)
	if err != nil {
		return err
	}
	out := render.NewOutput(cmd.OutOrStdout(), false)
	if reply.Standing.Loss == nil {
		out.Linef("There is nothing to recover: no node has come back without data that the others lack too.")
		return out.Finish(nil)
	}
	describeLoss(out, reply.Standing.Loss)
	switch err := out.Finish(nil); {
	case err != nil:
		return err
	case f.dryRun:
		cmd.PrintErrln("Nothing was changed. To go on with what is left, give --force in place of --dry-run.")
		return nil
	case !f.force:
		return usage.Errorf("nothing was changed: start the node on its own disk if that can be found, or go on with what is left with --force")
	}
	if _, err := ask(true); err != nil {
		return err
	}
	out.Linef("The nodes are pooling what they have. `mulligan cluster status` exits with 0 once they serve.")
	return out.Finish(nil)
}

func describeLoss(out *render.Output, loss *wire.Loss) {
	for _, node := range slices.Sorted(maps.Keys(loss.Whole)) {
		if whole := loss.Whole[node]; whole.IsZero() {
			out.Linef("Node %d has a new disk, with at most what it has copied or been sent since.", node)
		} else {
			out.Linef("Node %d has every commit up to %v.", node, whole.Time)
		}
	}
	switch {
	case !loss.After.Before(loss.Through):
		out.Linef("No commit is lost.")
	case loss.After.IsZero():
		out.Linef("Any commit up to %v may be lost, in whole or in part.", loss.Through.Time)
	default:
		out.Linef("The commits after %v and up to %v may be lost, in whole or in part.", loss.After.Time, loss.Through.Time)
	}
	out.Linef("Plain writes that these nodes missed may be lost too.")
}
