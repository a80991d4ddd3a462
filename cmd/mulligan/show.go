package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/internal/text"
	"github.com/mulligan-kv/mulligan/kv"
)

const prefixHelp = "only the keys that start with `P`"

var itemListing = listing[kv.Item]{
	header: []string{"KEY", "VALUE"},
	cells:  func(it kv.Item) []string { return []string{text.Printable(it.Key), itemCell(it)} },
	record: func(it kv.Item) any { return jsonItem(it.Key, it.Value) },
}

func itemCell(it kv.Item) string {
	if len(it.Versions) > 1 {
		return valueCell(it.Value) + " (newest of " + count(len(it.Versions), "concurrent version") + ")"
	}
	return valueCell(it.Value)
}

type showFlags struct {
	sourceAt
	prefix string
	node   int
	asSeen bool
}

func newSnapshotShowCommand() *cobra.Command {
	var f showFlags
	cmd := &cobra.Command{
		Use:   "show",
		Short: "Show the committed state at a moment, or what one replica held then",
		Example: `  mulligan snapshot show --at -10s --prefix color/ --data run1
  mulligan snapshot show --at 2026-01-02T15:04:05.25Z --node 2 --as-seen --data run1`,
		Args: cobra.NoArgs,
		RunE: f.run,
	}
	cmd.Flags().StringVar(&f.prefix, "prefix", "", prefixHelp)
	cmd.Flags().IntVar(&f.node, "node", 0, "with --as-seen: the node `N`, from 0")
	cmd.Flags().BoolVar(&f.asSeen, "as-seen", false, "with --node: what that replica held, undone writes included")
	return f.bind(cmd, latest)
}

func (f *showFlags) run(cmd *cobra.Command, _ []string) error {
	show := func(ctx context.Context, in inspection, state *kv.Snapshot) error {
		return itemListing.print(in.out, state.Scan(ctx, f.prefix))
	}
	if f.asSeen != cmd.Flags().Changed("node") {
		return usagef("--node N and --as-seen go together: give both for one replica's view, or neither for the committed state")
	}
	if !f.asSeen {
		return f.read(cmd, show)
	}
	m, err := f.moment()
	if err != nil {
		return err
	}
	return f.inspect(cmd, look, func(ctx context.Context, in inspection) error {
		state, err := m.asSeen(ctx, in.archive, f.node)
		if err != nil {
			return err
		}
		return show(ctx, in, state)
	})
}
