package main

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/inspect"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/text"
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
	*taskJSON
	Rollback uint64 `json:"rollback,omitempty"`
}

type taskJSON struct {
	Job      string `json:"job,omitempty"`
	Task     int    `json:"task"`
	TaskName string `json:"task_name,omitempty"`
}

func revisionListing(key string, provenances map[hlc.Stamp]inspect.Provenance) render.Listing[kv.Revision] {
	return render.Listing[kv.Revision]{
		Header: []string{"STAMP", "TASK", "WRITER", "FATE", "NODES", "VALUE"},
		Cells: func(r kv.Revision) []string {
			p, task, fate, value := provenances[r.Stamp], "-", string(r.Fate), "(deleted)"
			if p.Task != nil {
				task = text.TaskLabel(p.Task.Number, p.Task.Name)
			}
			if p.Rollback != 0 {
				fate += fmt.Sprint(" by rollback ", p.Rollback)
			}
			if r.Value != nil {
				value = render.ValueCell(r.Value)
			}
			return []string{r.Stamp.String(), task, r.Writer, fate, render.NumbersCell(slices.Sorted(maps.Keys(r.Arrived))), value}
		},
		Record: func(r kv.Revision) any {
			p := provenances[r.Stamp]
			j := revisionJSON{render.JSONItem(key, r.Value), r.Stamp, r.Writer, r.Fate, r.Fate == snapshot.Undone, r.Arrived, nil, p.Rollback}
			if p.Task != nil {
				j.taskJSON = &taskJSON{p.Task.Job, p.Task.Number, p.Task.Name}
			}
			return j
		},
	}
}

func newHistoryCommand() *cobra.Command {
	var s source
	return s.bind(&cobra.Command{
		Use:     "history KEY",
		Short:   "List every version of a key: its stamp, its task and writer, and the rollback that undid it",
		Example: "  mulligan history color/17 --data run1",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return s.inspect(cmd, look, func(ctx context.Context, in inspection) error {
				history, err := in.archive.History(ctx, args[0])
				if err != nil {
					return err
				}
				provenances, err := inspect.Provenances(ctx, in.cluster, in.rollbacks(ctx), history)
				if ctx.Err() != nil {
					return ctx.Err()
				} else if err != nil { // the versions are worth having even while the coordinator is down
					cmd.PrintErrln("warning: some tasks and rollbacks are left out:", text.Printable(err.Error()))
				}
				return revisionListing(args[0], provenances).Print(in.out, render.Infallible(history))
			})
		},
	})
}
