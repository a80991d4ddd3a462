package main

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/snapshot"
)

type revisionJSON struct {
	render.ItemJSON
	Stamp   hlc.Stamp         `json:"stamp"`
	Writer  string            `json:"writer"`
	Fate    snapshot.Fate     `json:"fate"`
	Undone  bool              `json:"undone"`
	Arrived map[int]time.Time `json:"arrived"`
}

func revisionListing(key string) render.Listing[kv.Revision] {
	return render.Listing[kv.Revision]{
		Header: []string{"STAMP", "WRITER", "FATE", "NODES", "VALUE"},
		Cells: func(r kv.Revision) []string {
			value := "(deleted)"
			if r.Value != nil {
				value = render.ValueCell(r.Value)
			}
			return []string{r.Stamp.String(), r.Writer, string(r.Fate), render.NumbersCell(slices.Sorted(maps.Keys(r.Arrived))), value}
		},
		Record: func(r kv.Revision) any {
			return revisionJSON{render.JSONItem(key, r.Value), r.Stamp, r.Writer, r.Fate, r.Fate == snapshot.Undone, r.Arrived}
		},
	}
}

func newHistoryCommand() *cobra.Command {
	var s source
	return s.bind(&cobra.Command{
		Use:     "history KEY",
		Short:   "List every version of a key: its stamp, its writer, and whether it was undone",
		Example: "  mulligan history color/17 --data run1",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return s.inspect(cmd, look, func(ctx context.Context, in inspection) error {
				history, err := in.archive.History(ctx, args[0])
				if err != nil {
					return err
				}
				return revisionListing(args[0]).Print(in.out, render.Infallible(history))
			})
		},
	})
}
