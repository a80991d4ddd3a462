package main

import (
	"cmp"
	"context"
	"iter"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/inspect"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/runtime"
)

func newRollbackCommand() *cobra.Command {
	return group("rollback", "Inspect the rollbacks of a run", newRollbackListCommand(), newRollbackShowCommand())
}

type rollbackJSON struct {
	ID              uint64           `json:"id"`
	Predicate       string           `json:"predicate"`
	TViolate        hlc.Stamp        `json:"t_violate"`
	Strategy        runtime.Strategy `json:"strategy"`
	AffectedClients []int            `json:"affected_clients"`
	Keys            int              `json:"keys"`
	Job             string           `json:"job,omitempty"`
}

var rollbackListing = render.Listing[runtime.Rollback]{
	Header: []string{"ID", "PREDICATE", "T_VIOLATE", "STRATEGY", "CLIENTS", "KEYS", "JOB", "TASKS"},
	Cells: func(r runtime.Rollback) []string {
		return []string{
			strconv.FormatUint(r.ID, 10), text.Printable(r.Predicate), r.TViolate.String(),
			text.Printable(string(r.Strategy)), render.NumbersCell(r.AffectedClients), strconv.Itoa(r.Keys),
			text.Printable(cmp.Or(r.Job, "-")), tasksCell(r.Undone),
		}
	},
	Record: func(r runtime.Rollback) any {
		return rollbackJSON{r.ID, r.Predicate, r.TViolate, r.Strategy, r.AffectedClients, r.Keys, r.Job}
	},
}

// tasksCell shows the first few of the tasks that were undone.
func tasksCell(undone []runtime.UndoneAttempt) string {
	const most = 4
	var labels []string
	for _, a := range undone[:min(len(undone), most)] {
		labels = append(labels, text.TaskLabel(a.Task, a.TaskName))
	}
	if len(undone) > most {
		labels = append(labels, "…")
	}
	return cmp.Or(strings.Join(labels, ","), "-")
}

// rollbacks yields the cluster's rollbacks, oldest first, until ctx ends.
func (in inspection) rollbacks(ctx context.Context) iter.Seq2[runtime.Rollback, error] {
	return func(yield func(runtime.Rollback, error) bool) {
		for r, err := range in.cluster.Rollbacks() {
			if err = cmp.Or(err, ctx.Err()); !yield(r, err) || err != nil {
				return
			}
		}
	}
}

func newRollbackListCommand() *cobra.Command {
	var s source
	var key, task string
	cmd := &cobra.Command{
		Use:   "list",
		Short: "List the rollbacks within the window, or those of one key or task",
		Example: `  mulligan rollback list --data run1
  mulligan rollback list --task 17 --data run1
  mulligan rollback list --key color/17 --data run1`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cmd.Flags().Changed("task") && task == "" {
				return usage.Errorf("--task needs a vertex's name, or a task's number")
			}
			return s.inspect(cmd, look, func(ctx context.Context, in inspection) error {
				rollbacks := in.rollbacks(ctx)
				if cmd.Flags().Changed("key") {
					history, err := in.archive.History(ctx, key)
					if err != nil {
						return err
					}
					rollbacks = inspect.OfKey(rollbacks, key, history)
				}
				if task != "" {
					rollbacks = inspect.OfTask(rollbacks, task)
				}
				return rollbackListing.PrintArray(in.out, rollbacks)
			})
		},
	}
	cmd.Flags().StringVar(&key, "key", "", "only those that undid a write to this `KEY`, or have it in a witness")
	cmd.Flags().StringVar(&task, "task", "", "only those that undid this `TASK`: a vertex's name, or the number of a task that has no name")
	return s.bind(cmd)
}

func newRollbackShowCommand() *cobra.Command {
	var s source
	return s.bind(&cobra.Command{
		Use:     "show ID",
		Short:   "Tell why a rollback happened, what it undid, and how long it took",
		Example: "  mulligan rollback show 1 --data run1",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			id, err := strconv.ParseUint(args[0], 10, 64)
			if err != nil {
				return usage.Errorf("%.40q is not a rollback's id; `mulligan rollback list` shows them", args[0])
			}
			return s.inspect(cmd, look, func(ctx context.Context, in inspection) error {
				c, err := inspect.Trace(in.rollbacks(ctx), id)
				if err != nil {
					return err
				}
				span, err := in.archive.Span(ctx)
				if err != nil {
					return err
				}
				values := inspect.NewHistory(ctx, in.archive, span.From)
				if err := values.DateReads(c); err != nil {
					return err
				} else if in.out.JSON {
					return in.out.Encoder.Encode(c)
				}
				return inspect.Tell(in.out, c, values)
			})
		},
	})
}
