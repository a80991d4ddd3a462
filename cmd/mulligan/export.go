package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/dump"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/inspect"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/kv"
)

type exportedJSON struct {
	Out  string    `json:"out"`
	At   hlc.Stamp `json:"at"`
	Keys int       `json:"keys"`
}

type exportFlags struct {
	sourceAt
	prefix, out string
}

func newSnapshotExportCommand() *cobra.Command {
	var f exportFlags
	cmd := &cobra.Command{
		Use:     "export",
		Short:   "Write a moment as lines of JSON, with stamps and concurrent versions",
		Example: "  mulligan snapshot export --at done --out done.jsonl --data run1",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return f.read(cmd, f.export) },
	}
	cmd.Flags().StringVar(&f.prefix, "prefix", "", prefixHelp)
	cmd.Flags().StringVar(&f.out, "out", "", "write to this `FILE` (default standard output)")
	return f.bind(cmd, inspect.Latest)
}

func (f *exportFlags) export(ctx context.Context, in inspection, state *kv.Snapshot) error {
	items := state.Scan(ctx, f.prefix)
	if f.out == "" || f.out == render.Stdout {
		_, err := dump.Write(in.out, items)
		return err
	}
	file, err := render.CreateFile("out", f.out, in.out)
	if err != nil {
		return err
	}
	defer file.Discard()
	keys, err := dump.Write(file, items)
	if err == nil {
		err = file.Keep()
	}
	if err != nil {
		return fmt.Errorf("--out %s: %w", f.out, err)
	}
	return in.out.Report(exportedJSON{f.out, state.At(), keys},
		"Wrote %s as of %v to %s.", text.Count(keys, "key"), state.At(), text.Printable(f.out))
}
