package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/dump"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/kv"
)

type importedJSON struct {
	Keys        int `json:"keys"`
	Overwritten int `json:"overwritten"`
}

type importFlags struct {
	source
	force, dryRun bool
}

func newSnapshotImportCommand() *cobra.Command {
	var f importFlags
	cmd := &cobra.Command{
		Use:   "import FILE",
		Short: "Write the keys of an export, making the data directory if there is none",
		Long: "Write the keys of an export, making the data directory if there is none.\n" +
			"FILE may be - for standard input. All of it is checked before anything is written.",
		Example: `  mulligan snapshot import done.jsonl --data run2
  mulligan snapshot export --data run1 | mulligan snapshot import - --force --cluster demo/cluster.toml`,
		Args: cobra.ExactArgs(1),
		RunE: f.run,
	}
	cmd.Flags().BoolVar(&f.force, "force", false, "overwrite the keys that the store has already")
	cmd.Flags().BoolVar(&f.dryRun, "dry-run", false, "only check the file, and count the keys that it would overwrite")
	return f.bind(cmd)
}

func (f *importFlags) run(cmd *cobra.Command, args []string) error {
	file, err := dump.Open(cmd.Context(), args[0], cmd.InOrStdin())
	if err != nil {
		return unimported(interrupted(cmd.Context(), err))
	}
	defer file.Close()
	if file.Keys == 0 {
		cmd.PrintErrln("warning: the input has no keys; that is what an export leaves if it fails at once")
	}

	// Opening for writing is itself a change, so what can be refused is refused before.
	var taken overlap
	if !f.isNew() && (f.dryRun || !f.force) {
		err := f.withClient(cmd, look, func(ctx context.Context, client *kv.Client, _ *render.Output) error {
			return file.Batches(ctx, func(batch []dump.Entry) error {
				_, err := taken.read(ctx, client, batch)
				return err
			})
		})
		if err != nil {
			return unimported(err)
		}
	}
	if f.dryRun {
		out := render.NewOutput(cmd.OutOrStdout(), f.json)
		return out.Finish(out.Report(importedJSON{file.Keys, taken.keys},
			"An import would write %s, and overwrite %d. Nothing was changed.", text.Count(file.Keys, "key"), taken.keys))
	} else if taken.keys > 0 {
		return unimported(taken.refusal())
	}
	return f.write(cmd, file)
}

func unimported(err error) error { return fmt.Errorf("nothing was imported: %w", err) }

func (f *importFlags) write(cmd *cobra.Command, file *dump.File) error {
	var taken overlap
	written, begun := 0, false
	err := f.withClient(cmd, create, func(ctx context.Context, client *kv.Client, out *render.Output) error {
		err := file.Batches(ctx, func(batch []dump.Entry) error {
			old, err := taken.read(ctx, client, batch)
			if err != nil {
				return err
			} else if taken.keys > 0 && !f.force { // another client has written it since the check
				return taken.refusal()
			}
			imports := make([]kv.Import, len(batch))
			for i, e := range batch {
				imports[i] = kv.Import{Key: e.Key, Values: e.Values, Replaces: old[i].Versions}
			}
			if begun, err = true, client.Import(ctx, imports...); err == nil {
				written += len(batch)
			}
			return err
		})
		if err != nil {
			return err
		}
		return out.Report(importedJSON{written, taken.keys}, "Imported %s, and overwrote %d.", text.Count(written, "key"), taken.keys)
	})
	switch {
	case err == nil:
		return nil
	case !begun:
		return unimported(err)
	}
	return fmt.Errorf("%w; at least %d of %d keys were imported, so to finish, repeat the import with --force", err, written, file.Keys)
}

// An overlap counts the keys of a file that the store has too.
type overlap struct {
	keys  int
	first dump.Entry
}

// read returns what the store has for each of batch.
func (o *overlap) read(ctx context.Context, client *kv.Client, batch []dump.Entry) ([]kv.Item, error) {
	keys := make([]string, len(batch))
	for i, e := range batch {
		keys[i] = e.Key
	}
	items, err := client.GetMany(ctx, keys)
	for i, item := range items {
		if item.Value == nil {
			continue
		}
		if o.keys++; o.keys == 1 {
			o.first = batch[i]
		}
	}
	return items, err
}

func (o *overlap) refusal() error {
	return usage.Errorf("the store already has %d of the file's keys, the first being %s on line %d; overwrite them with --force",
		o.keys, text.Quote(o.first.Key), o.first.Line)
}
