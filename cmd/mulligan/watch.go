package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/inspect"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

type commitJSON struct {
	Stamp  hlc.Stamp         `json:"stamp"`
	Writes []render.ItemJSON `json:"writes"`
}

func newWatchCommand() *cobra.Command {
	var s source
	var after string
	cmd := &cobra.Command{
		Use:   "watch [PREFIX]",
		Short: "Print each commit as it happens",
		Long: `Print each commit as it happens, until Ctrl-C. Nothing happens in a stopped cluster, so
with --data it prints the commits in the window, and ends.

` + inspect.MomentHelp,
		Example: "  mulligan watch orders/ --cluster demo/cluster.toml\n  mulligan watch color/17 --after -1h --json --data run1",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, prefixes []string) (err error) {
			var from *inspect.Moment
			if after != "" {
				from = new(inspect.Moment)
				if *from, err = inspect.ParseMoment(after, time.Now()); err != nil {
					return err
				}
			}
			return s.inspect(cmd, look, func(ctx context.Context, in inspection) error { return in.watch(ctx, prefixes, from, s.dir != "") })
		},
	}
	cmd.Flags().StringVar(&after, "after", "", "begin after the moment `T`, such as the stamp of the last commit printed (default now)")
	return s.bind(cmd)
}

// watch prints commits until ctx ends. On a stopped cluster it returns after the last commit.
func (in inspection) watch(ctx context.Context, prefixes []string, from *inspect.Moment, stopped bool) (err error) {
	o := runtime.WatchOptions{Prefixes: prefixes}
	var span kv.Span
	if stopped {
		if span, err = in.archive.Span(ctx); err != nil {
			return err
		}
		o.After = span.From
	}
	if from != nil {
		if o.After, err = from.Stamp(ctx, in.archive); err != nil {
			return err
		}
	}
	for commit, err := range in.cluster.Watch(ctx, o) {
		switch {
		case err != nil && ctx.Err() != nil && !stopped: // that is how it is meant to end
			return nil
		case err != nil:
			return err
		case stopped && commit.Writes == nil && !commit.Stamp.Before(span.Horizon):
			return nil
		}
		if err := printCommit(in.out, commit); err != nil {
			return err
		}
	}
	return nil
}

// printCommit prints a line for each write, or one line of JSON. Only JSON shows a mark of progress.
func printCommit(out *render.Output, commit kv.Commit) error {
	record := commitJSON{commit.Stamp, []render.ItemJSON{}}
	for _, w := range commit.Writes {
		value := "(deleted)"
		if w.Value != nil {
			value = render.ValueCell(w.Value)
		}
		if out.JSON {
			record.Writes = append(record.Writes, render.JSONItem(w.Key, w.Value))
		} else {
			out.Linef("%v  %s  %s", commit.Stamp, text.Printable(w.Key), value)
		}
	}
	if out.JSON {
		if err := out.Encoder.Encode(record); err != nil {
			return err
		}
	}
	return out.Flush()
}
