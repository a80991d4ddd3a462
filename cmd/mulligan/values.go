package main

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/workload"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/runtime"
)

type vertexValueJSON struct {
	Vertex string      `json:"vertex"`
	Value  render.Cell `json:"value"`
	AsOf   hlc.Stamp   `json:"as_of"`
}

var valueListing = render.Listing[graph.Value]{
	Header: []string{"VERTEX", "VALUE", "AS OF"},
	Cells: func(v graph.Value) []string {
		value := "(none)"
		if cell := render.JSONCell(v.JSON); cell != (render.Cell{}) {
			value = text.Printable(cell.Text)
		}
		return []string{text.Printable(v.Vertex), value, v.AsOf.String()}
	},
	Record: func(v graph.Value) any { return vertexValueJSON{v.Vertex, render.JSONCell(v.JSON), v.AsOf} },
}

type graphValuesFlags struct {
	source
	wait    bool
	timeout time.Duration
}

func newGraphValuesCommand() *cobra.Command {
	var f graphValuesFlags
	cmd := &cobra.Command{
		Use:   "values NAME APP [VERTEX...]",
		Short: "Print an app's answer for a stored graph, and the stamp that it is right for",
		Long: "Print an app's answer for a stored graph, and the stamp that it is right for.\n\n" +
			"APP is the app's name, or the --name of its run. Without a VERTEX, every vertex is printed.",
		Example: `  mulligan graph values friends components --data live
  mulligan graph values friends components ann bob --wait --json --cluster demo/cluster.toml`,
		Args: cobra.MinimumNArgs(2),
		RunE: f.run,
	}
	cmd.Flags().BoolVar(&f.wait, "wait", false, "wait for an answer that covers every change committed so far")
	cmd.Flags().DurationVar(&f.timeout, "timeout", 0, "with --wait: give up after this long")
	return f.bindLocal(cmd)
}

func (f *graphValuesFlags) run(cmd *cobra.Command, args []string) error {
	result, vertices := args[1], args[2:]
	switch {
	case f.timeout < 0:
		return usage.Errorf("--timeout cannot be negative")
	case f.timeout > 0 && !f.wait:
		return usage.Errorf("--timeout needs --wait")
	}
	if err := graph.CheckName(result); err != nil {
		return err
	}
	return f.inspectGraph(cmd, args[0], func(ctx context.Context, in inspection, stored *graph.Stored) error {
		r := storedResult{in.cluster, stored, result, f.flags()}
		if f.wait {
			if err := f.await(cmd, r); err != nil {
				return err
			}
		}
		err := printValues(in.out, r.values(ctx, vertices))
		if errors.Is(err, graph.ErrNoAnswer) {
			job, _ := r.job(ctx) // if that fails, the advice is only less exact
			return fmt.Errorf("%w; %s", err, r.advice(job))
		}
		return err
	})
}

// printValues prints nothing, not even a table's headings, if values begins with an error.
func printValues(out *render.Output, values iter.Seq2[graph.Value, error]) error {
	next, stop := iter.Pull2(values)
	defer stop()
	value, err, more := next()
	if err != nil {
		return err
	}
	return valueListing.Print(out, func(yield func(graph.Value, error) bool) {
		for more && yield(value, err) {
			value, err, more = next()
		}
	})
}

func (f *graphValuesFlags) await(cmd *cobra.Command, r storedResult) error {
	ctx := cmd.Context()
	if f.timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, f.timeout)
		defer cancel()
	}
	err := f.checkFollowed(ctx, cmd, r)
	if err == nil {
		err = r.stored.Await(ctx, r.name)
	}
	if err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return fmt.Errorf("--timeout %v ran out before %s had an answer for the latest changes", f.timeout, r.name)
	}
	return err
}

// checkFollowed says so if the answer is behind and no process is at work on it. In a data directory none can start, so there it fails.
func (f *graphValuesFlags) checkFollowed(ctx context.Context, cmd *cobra.Command, r storedResult) error {
	current, err := r.stored.Current(ctx, r.name)
	if current || err != nil && !errors.Is(err, graph.ErrNoAnswer) {
		return err
	}
	job, err := r.job(ctx)
	switch {
	case err != nil:
		return err
	case f.dir != "":
		return fmt.Errorf("%s has no answer for the latest changes, and nothing else can run in --data meanwhile; %s", r.name, r.advice(job))
	case job == nil || job.Processes == 0:
		cmd.PrintErrf("Waiting for a process to bring %s up to date, as none follows %s; %s.\n", r.name, r.stored.Name(), r.advice(job))
	}
	return nil
}

// A storedResult is one result of a stored graph, which may have no job or answer yet.
type storedResult struct {
	cluster *runtime.Cluster
	stored  *graph.Stored
	name    string
	where   string // the flags that name the cluster
}

// values yields those of the vertices from one answer, or all of the answer if no vertex is named.
func (r storedResult) values(ctx context.Context, vertices []string) iter.Seq2[graph.Value, error] {
	if len(vertices) == 0 {
		return r.stored.AllValues(ctx, r.name)
	}
	var values []graph.Value
	err := r.cluster.View(ctx, runtime.ViewOptions{}, func(tx *runtime.Tx) (err error) {
		values, err = r.stored.Values(tx, r.name, vertices...)
		return err
	})
	if err != nil {
		return func(yield func(graph.Value, error) bool) { yield(graph.Value{}, err) }
	}
	return render.Infallible(values)
}

// job returns the job that keeps the result, or nil if there is none.
func (r storedResult) job(ctx context.Context) (*runtime.JobStatus, error) {
	jobs, err := r.cluster.Jobs(ctx)
	i := slices.IndexFunc(jobs, func(j runtime.JobStatus) bool { return j.Name == r.stored.JobName(r.name) })
	if i < 0 {
		return nil, err
	}
	return &jobs[i], nil
}

// advice says how to get an answer that is up to date.
func (r storedResult) advice(job *runtime.JobStatus) string {
	if job != nil && job.Processes > 0 {
		return "a process is at work on it, so use --wait"
	}
	command := fmt.Sprintf("mulligan run %s stored:%s", r.name, r.stored.Name())
	app, isApp := workload.Apps[r.name]
	if !isApp {
		command = fmt.Sprintf("mulligan run APP stored:%s --name %s", r.stored.Name(), r.name)
	}
	if app.Paths {
		command += " --source VERTEX"
	}
	if job != nil {
		command += " --resume"
	}
	return fmt.Sprintf("run `%s %s`", command, r.where)
}
