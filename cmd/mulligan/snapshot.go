package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/inspect"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/snapshot"
)

func newSnapshotCommand() *cobra.Command {
	return group("snapshot", "Look at, keep and go back to any moment of the store",
		newSnapshotListCommand(), newSnapshotCreateCommand(), newSnapshotDeleteCommand(), newSnapshotShowCommand(),
		newSnapshotDiffCommand(), newSnapshotExportCommand(), newSnapshotImportCommand(),
		newSnapshotFindCommand(), newSnapshotVerifyCommand(), newSnapshotRestoreCommand())
}

type keptJSON struct {
	Name     string    `json:"name"`
	At       hlc.Stamp `json:"at"`
	Created  time.Time `json:"created,omitzero"`
	Periodic bool      `json:"periodic"`
}

type windowJSON struct {
	From    hlc.Stamp `json:"from"`
	Through hlc.Stamp `json:"through"`
}

type spanJSON struct {
	Window    *windowJSON `json:"window"` // nil in an empty store
	Snapshots []keptJSON  `json:"snapshots"`
}

func jsonSpan(span kv.Span) spanJSON {
	j := spanJSON{Snapshots: []keptJSON{}}
	if !span.Through.IsZero() {
		j.Window = &windowJSON{span.From, span.Through}
	}
	for _, k := range span.Kept {
		j.Snapshots = append(j.Snapshots, keptJSON{k.Name, k.At, k.Created, k.Periodic})
	}
	return j
}

var keptListing = render.Listing[snapshot.Kept]{
	Header: []string{"NAME", "AT", "CREATED", "KIND"},
	Cells: func(k snapshot.Kept) []string {
		kind := "named"
		if k.Periodic {
			kind = "periodic"
		}
		return []string{render.ValueCell([]byte(k.Name)), k.At.String(), k.Created.UTC().Format(time.RFC3339), kind}
	},
}

func printSpan(out *render.Output, span kv.Span) error {
	switch {
	case out.JSON:
		return out.Encoder.Encode(jsonSpan(span))
	case span.Through.IsZero():
		out.Linef("The window is empty: nothing has been written.")
	default:
		out.Linef("The window covers %v", render.Brief(span.Through.Time.Sub(span.From.Time)))
		out.Linef("  from     %v\n  through  %v, the last write", span.From, span.Through)
	}
	if len(span.Kept) == 0 {
		out.Linef("\nNo snapshots are kept; `mulligan snapshot create NAME` keeps one.")
		return nil
	}
	out.Linef("")
	return keptListing.Print(out, render.Infallible(span.Kept))
}

func newSnapshotListCommand() *cobra.Command {
	var s source
	return s.bind(&cobra.Command{
		Use:     "list",
		Short:   "List the kept snapshots, and the span that the window covers",
		Example: "  mulligan snapshot list --data run1",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return s.inspect(cmd, look, func(ctx context.Context, in inspection) error {
				span, err := in.archive.Span(ctx)
				if err != nil {
					return err
				}
				return printSpan(in.out, span)
			})
		},
	})
}

func newSnapshotCreateCommand() *cobra.Command {
	var s sourceAt
	return s.bind(&cobra.Command{
		Use:   "create NAME",
		Short: "Keep a moment under a name, where it outlives the window",
		Example: `  mulligan snapshot create done --data run1
  mulligan snapshot create earlier --at -10s --data run1`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return createSnapshot(cmd, &s, args[0]) },
	}, inspect.Latest)
}

func createSnapshot(cmd *cobra.Command, s *sourceAt, name string) error {
	m, err := s.moment()
	if err = cmp.Or(snapshot.CheckName(name), err); err != nil {
		return err
	}
	// Opening for writing is itself a change, so what can be refused is refused before.
	err = s.inspect(cmd, look, func(ctx context.Context, in inspection) error {
		span, err := in.archive.Span(ctx)
		if slices.ContainsFunc(span.Kept, func(k snapshot.Kept) bool { return k.Name == name }) {
			return fmt.Errorf("%w: there is a snapshot %q already; delete it first", snapshot.ErrName, name)
		}
		_, showErr := m.Committed(ctx, in.archive)
		return cmp.Or(err, showErr)
	})
	if err != nil {
		return err
	}
	return s.inspectAt(cmd, change, m, func(ctx context.Context, in inspection, state *kv.Snapshot) error {
		if err := in.archive.Keep(ctx, name, state); err != nil {
			return err
		}
		return in.out.Report(keptJSON{Name: name, At: state.At()}, "Kept the state at %v as %s.", state.At(), name)
	})
}

func newSnapshotDeleteCommand() *cobra.Command {
	var s source
	return s.bind(&cobra.Command{
		Use:     "delete NAME",
		Short:   "Delete a kept snapshot",
		Example: "  mulligan snapshot delete done --data run1",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			name := args[0]
			if err := snapshot.CheckName(name); err != nil {
				return err
			}
			return s.inspect(cmd, change, func(ctx context.Context, in inspection) error {
				if err := in.archive.Drop(ctx, name); err != nil {
					return err
				}
				return in.out.Report(map[string]string{"deleted": name}, "Deleted snapshot %s.", name)
			})
		},
	})
}
