package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/graph/stream"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/runtime"
)

type updatedGraphJSON struct {
	Name      string `json:"name"`
	Changes   int    `json:"changes"`
	Additions int    `json:"additions"`
	Removals  int    `json:"removals"`
}

type graphUpdateFlags struct {
	source
	text stream.Options
	rate float64
}

func newGraphUpdateCommand() *cobra.Command {
	var f graphUpdateFlags
	cmd := &cobra.Command{
		Use:   "update NAME FILE",
		Short: "Add and remove edges of a stored graph, making it if there is none",
		Long: `Add and remove edges of a stored graph, making it if there is none.

FILE has lines of "+ U V", "+ U V WEIGHT" and "- U V", or with --expire, rows of two names and a time.
With -, standard input is applied as it arrives. What has been applied is always a prefix of the stream.`,
		Example: `  echo "+ ann bob" | mulligan graph update friends - --data live
  mulligan graph update messages CollegeMsg.txt.gz --expire 168h --rate 1000 --cluster demo/cluster.toml`,
		Args: cobra.ExactArgs(2),
		RunE: f.run,
	}
	flags := cmd.Flags()
	flags.DurationVar(&f.text.Expire, "expire", 0, "read rows of two names and a time, and remove an edge that the rows have not had for this `SPAN`, such as 168h")
	flags.BoolVar(&f.text.Directed, "directed", false, "if the graph has to be made, make it directed")
	flags.Float64Var(&f.rate, "rate", 0, "apply at most `N` changes a second (default no limit)")
	flags.StringVar(&f.text.Encoding, "encoding", "", "the stream's code page, such as windows-1251 (default from content)")
	return f.bindLocal(cmd)
}

// check refuses what can be refused before a store or a graph is made.
func (f *graphUpdateFlags) check(cmd *cobra.Command, path string) error {
	switch {
	case cmd.Flags().Changed("expire") && f.text.Expire <= 0:
		return usage.Errorf("--expire must be positive, not %v", f.text.Expire)
	case cmd.Flags().Changed("rate") && (f.rate <= 0 || math.IsNaN(f.rate)):
		return usage.Errorf("--rate must be positive, not %v", f.rate)
	case f.text.Encoding != "" && !text.KnownEncoding(f.text.Encoding):
		return usage.Errorf("there is no --encoding %s; try one such as utf-8, windows-1251 or shift_jis", text.Quote(f.text.Encoding))
	case path == "-":
		return nil
	}
	info, err := os.Stat(path)
	if cause, ok := errors.AsType[*fs.PathError](err); ok {
		return usage.Errorf("%s: %w; give a file of changes, or - for standard input", path, cause.Err)
	}
	if info.IsDir() {
		return usage.Errorf("%s is a directory; name the file of changes inside it", path)
	}
	return nil
}

func (f *graphUpdateFlags) run(cmd *cobra.Command, args []string) error {
	name, err := graphOperand(args[0])
	if err != nil {
		return err
	}
	if err := f.check(cmd, args[1]); err != nil {
		return err
	}
	var totals *stream.Totals // nil unless the stream was cut short
	err = f.inspect(cmd, create, func(ctx context.Context, in inspection) error {
		stored, err := f.openOrCreate(cmd, in.cluster, name)
		if err != nil {
			return err
		}
		began := time.Now()
		t, err := stream.Apply(ctx, in.cluster, stored, f.changes(cmd, args[1], stored))
		if err != nil {
			totals = &t
			return err
		}
		if t.Applied == 0 {
			cmd.PrintErrln("warning: the input has no changes")
		}
		additions := t.Applied - t.Removals
		return in.out.Report(updatedGraphJSON{name, t.Applied, additions, t.Removals}, "Applied %s to %s in %v: %s and %s.",
			text.Count(t.Applied, "change"), name, render.Brief(time.Since(began)), text.Count(additions, "addition"), text.Count(t.Removals, "removal"))
	})
	_, badInput := errors.AsType[*graph.InputError](err)
	switch {
	case totals == nil:
		return err
	case badInput:
		return fmt.Errorf("%w; %v before it", err, totals)
	}
	return fmt.Errorf("%w; %v", err, totals)
}

// changes returns the stream at path.
func (f *graphUpdateFlags) changes(cmd *cobra.Command, path string, stored *graph.Stored) stream.Source {
	opts := f.text
	opts.Directed = stored.Directed()
	opts.Warn = func(warning string) { cmd.PrintErrln("warning:", warning) }
	changes := stream.File(path, opts)
	if path == "-" {
		changes = stream.Read(cmd.InOrStdin(), "stdin", opts)
	}
	if f.rate > 0 {
		return changes.Paced(f.rate)
	}
	return changes
}

func (f *graphUpdateFlags) openOrCreate(cmd *cobra.Command, cluster *runtime.Cluster, name string) (*graph.Stored, error) {
	stored, err := graph.Open(cmd.Context(), cluster, name)
	if errors.Is(err, graph.ErrNoGraph) {
		stored, err = graph.Create(cmd.Context(), cluster, name, f.text.Directed)
		if err == nil {
			cmd.PrintErrf("There was no graph %s, so an empty %s one was made.\n", name, directionWord(f.text.Directed))
		}
	}
	if errors.Is(err, graph.ErrGraphExists) { // another process has just made it, or it is not ready
		stored, err = graph.Open(cmd.Context(), cluster, name)
	}
	if err == nil && f.text.Directed && !stored.Directed() {
		return nil, usage.Errorf("the graph %s is undirected; leave out --directed, or give another name", name)
	}
	return stored, err
}
