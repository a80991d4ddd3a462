package main

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/runtime"
)

func newJobCommand() *cobra.Command {
	return group("job", "List and delete the jobs of a cluster", newJobListCommand(), newJobDeleteCommand())
}

type jobJSON struct {
	Name          string           `json:"name"`
	State         runtime.JobState `json:"state"`
	Progress      *progressJSON    `json:"progress"` // nil if it keeps none, or has not begun
	Processes     int              `json:"processes"`
	*followerJSON                  // nil unless it is a follower
}

type followerJSON struct {
	LagSeconds float64    `json:"lag_seconds"`
	AsOf       *hlc.Stamp `json:"as_of"` // nil until it has a result
}

func followerOf(j runtime.JobStatus) *followerJSON {
	if !j.Follows {
		return nil
	}
	follower := &followerJSON{LagSeconds: j.Lag.Seconds()}
	if !j.AsOf.IsZero() {
		follower.AsOf = &j.AsOf
	}
	return follower
}

// lagCell shows a lag to the millisecond, and never rounds one down to the zero that means up to date.
func lagCell(j runtime.JobStatus) string {
	switch {
	case !j.Follows:
		return "-"
	case j.Lag == 0:
		return "0s"
	}
	return max(j.Lag.Round(time.Millisecond), time.Millisecond).String()
}

type progressJSON struct {
	Tasks int `json:"tasks"`
	Done  int `json:"done"`
	Due   int `json:"due"`
}

func progressOf(j runtime.JobStatus) *progressJSON {
	if j.Repeats || j.Follows || j.State == runtime.JobWaiting {
		return nil
	}
	return &progressJSON{j.Tasks, j.Done, j.Due}
}

var jobListing = render.Listing[runtime.JobStatus]{
	Header: []string{"NAME", "STATE", "PROGRESS", "PROCESSES", "LAG"},
	Cells: func(j runtime.JobStatus) []string {
		progress := "-"
		if p := progressOf(j); p != nil {
			if progress = fmt.Sprintf("%d/%d", p.Done, p.Tasks); p.Done+p.Due != p.Tasks { // its tasks schedule others
				progress += fmt.Sprintf(", %d due", p.Due)
			}
		}
		return []string{text.Printable(j.Name), string(j.State), progress, strconv.Itoa(j.Processes), lagCell(j)}
	},
	Record: func(j runtime.JobStatus) any {
		return jobJSON{j.Name, j.State, progressOf(j), j.Processes, followerOf(j)}
	},
}

func newJobListCommand() *cobra.Command {
	var s source
	return s.bind(&cobra.Command{
		Use:     "list",
		Short:   "List the jobs, with their state, progress, processes and lag",
		Example: "  mulligan job list --data run1",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return s.inspect(cmd, look, func(ctx context.Context, in inspection) error {
				jobs, err := in.cluster.Jobs(ctx)
				if err != nil {
					return err
				}
				return jobListing.PrintArray(in.out, render.Infallible(jobs))
			})
		},
	})
}

type deletedJobJSON struct {
	Deleted string `json:"deleted"`
	Keys    int    `json:"keys"`
}

func newJobDeleteCommand() *cobra.Command {
	var s source
	return s.bind(&cobra.Command{
		Use:     "delete NAME",
		Short:   "Delete a job that is not running, with its progress and its keys",
		Example: "  mulligan job delete roads --data run1",
		Args:    cobra.ExactArgs(1),
		RunE:    func(cmd *cobra.Command, args []string) error { return deleteJob(cmd, &s, args[0]) },
	})
}

func deleteJob(cmd *cobra.Command, s *source, name string) error {
	// Opening for writing is itself a change, so what can be refused is refused before.
	err := s.inspect(cmd, look, func(ctx context.Context, in inspection) error {
		jobs, err := in.cluster.Jobs(ctx)
		if err == nil && !slices.ContainsFunc(jobs, func(j runtime.JobStatus) bool { return j.Name == name }) {
			return usage.Errorf("there is no job %.80q; `mulligan job list` shows them", name)
		}
		return err
	})
	if err != nil {
		return err
	}
	return s.inspect(cmd, change, func(ctx context.Context, in inspection) error {
		keys, err := in.cluster.DeleteJob(ctx, name)
		if err != nil {
			return err
		}
		if keys == 0 {
			cmd.PrintErrln("warning: no key was known to be the job's own, so whatever it wrote is still in the store")
		}
		return in.out.Report(deletedJobJSON{name, keys}, "Deleted job %s, and %s.", text.Printable(name), text.Count(keys, "key"))
	})
}
