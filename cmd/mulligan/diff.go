package main

import (
	"cmp"
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/internal/text"
	"github.com/mulligan-kv/mulligan/kv"
)

type changeJSON struct {
	keyJSON
	Change     string `json:"change"`
	From       any    `json:"from,omitempty"`
	FromBase64 []byte `json:"from_base64,omitempty"`
	To         any    `json:"to,omitempty"`
	ToBase64   []byte `json:"to_base64,omitempty"`
}

var changeListing = listing[kv.Change]{
	header: []string{"KEY", "CHANGE", "FROM", "TO"},
	cells: func(c kv.Change) []string {
		return []string{text.Printable(c.Key), changeKind(c), itemCell(c.From), itemCell(c.To)}
	},
	record: func(c kv.Change) any {
		j := changeJSON{keyJSON: jsonKey(c.Key), Change: changeKind(c)}
		j.From, j.FromBase64 = textOrBase64(c.From.Value)
		j.To, j.ToBase64 = textOrBase64(c.To.Value)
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
		Long:    "List the keys that differ between two moments.\n\n" + momentHelp,
		Example: "  mulligan snapshot diff -10s latest --data run1",
		Args:    cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			now := time.Now()
			from, fromErr := parseMoment(args[0], now)
			to, toErr := parseMoment(args[1], now)
			if err := cmp.Or(fromErr, toErr); err != nil {
				return err
			}
			return printDiff(cmd, &s, from, to, prefix)
		},
	}
	cmd.Flags().StringVar(&prefix, "prefix", "", prefixHelp)
	return s.bind(cmd)
}

func printDiff(cmd *cobra.Command, s *source, from, to moment, prefix string) error {
	return s.inspectAt(cmd, look, from, func(ctx context.Context, in inspection, before *kv.Snapshot) error {
		after, err := to.committed(ctx, in.archive)
		if err != nil {
			return err
		}
		return changeListing.print(in.out, before.Diff(ctx, after, prefix))
	})
}
