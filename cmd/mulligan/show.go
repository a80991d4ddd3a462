package main

import (
	"cmp"
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/inspect"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/kv"
)

const prefixHelp = "only the keys that start with `P`"

var itemListing = render.Listing[kv.Item]{
	Header: []string{"KEY", "VALUE"},
	Cells:  func(it kv.Item) []string { return []string{text.Printable(it.Key), itemCell(it)} },
	Record: func(it kv.Item) any { return render.JSONItem(it.Key, it.Value) },
}

func itemCell(it kv.Item) string {
	if len(it.Versions) > 1 {
		return render.ValueCell(it.Value) + " (newest of " + text.Count(len(it.Versions), "concurrent version") + ")"
	}
	return render.ValueCell(it.Value)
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
	return f.bind(cmd, inspect.Latest)
}

func (f *showFlags) run(cmd *cobra.Command, _ []string) error {
	show := func(ctx context.Context, in inspection, state *kv.Snapshot) error {
		return itemListing.Print(in.out, state.Scan(ctx, f.prefix))
	}
	if f.asSeen != cmd.Flags().Changed("node") {
		return usage.Errorf("--node N and --as-seen go together: give both for one replica's view, or neither for the committed state")
	}
	if !f.asSeen {
		return f.read(cmd, show)
	}
	m, err := f.moment()
	if err != nil {
		return err
	}
	return f.inspect(cmd, look, func(ctx context.Context, in inspection) error {
		state, err := m.AsSeen(ctx, in.archive, f.node)
		if err != nil {
			return err
		}
		return show(ctx, in, state)
	})
}

type changeJSON struct {
	render.KeyJSON
	Change     string `json:"change"`
	From       any    `json:"from,omitempty"`
	FromBase64 []byte `json:"from_base64,omitempty"`
	To         any    `json:"to,omitempty"`
	ToBase64   []byte `json:"to_base64,omitempty"`
}

var changeListing = render.Listing[kv.Change]{
	Header: []string{"KEY", "CHANGE", "FROM", "TO"},
	Cells: func(c kv.Change) []string {
		return []string{text.Printable(c.Key), changeKind(c), itemCell(c.From), itemCell(c.To)}
	},
	Record: func(c kv.Change) any {
		j := changeJSON{KeyJSON: render.JSONKey(c.Key), Change: changeKind(c)}
		j.From, j.FromBase64 = render.TextOrBase64(c.From.Value)
		j.To, j.ToBase64 = render.TextOrBase64(c.To.Value)
		return j
	},
}

func changeKind(c kv.Change) string {
	switch {
	case c.From.Value == nil:
		return "added"
	case c.To.Value == nil:
		return "removed"
	}
	return "changed"
}

func newSnapshotDiffCommand() *cobra.Command {
	var s source
	var prefix string
	cmd := &cobra.Command{
		Use:     "diff T1 T2",
		Short:   "List the keys that differ between two moments",
		Long:    "List the keys that differ between two moments.\n\n" + inspect.MomentHelp,
		Example: "  mulligan snapshot diff -10s latest --data run1",
		Args:    cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			now := time.Now()
			from, fromErr := inspect.ParseMoment(args[0], now)
			to, toErr := inspect.ParseMoment(args[1], now)
			if err := cmp.Or(fromErr, toErr); err != nil {
				return err
			}
			return printDiff(cmd, &s, from, to, prefix)
		},
	}
	cmd.Flags().StringVar(&prefix, "prefix", "", prefixHelp)
	return s.bind(cmd)
}

func printDiff(cmd *cobra.Command, s *source, from, to inspect.Moment, prefix string) error {
	return s.inspectAt(cmd, look, from, func(ctx context.Context, in inspection, before *kv.Snapshot) error {
		after, err := to.Committed(ctx, in.archive)
		if err != nil {
			return err
		}
		return changeListing.Print(in.out, before.Diff(ctx, after, prefix))
	})
}
