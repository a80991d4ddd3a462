package main

import (
	"context"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/kv"
)

func newKVCommand() *cobra.Command {
	return group("kv", "Read and write keys", newKVGetCommand(), newKVPutCommand(), newKVDeleteCommand(), newKVScanCommand())
}

func newKVGetCommand() *cobra.Command {
	var s source
	var raw bool
	cmd := &cobra.Command{
		Use:     "get KEY",
		Short:   "Print a key's value, or fail if it is absent",
		Example: "  mulligan kv get color/17 --data run1\n  mulligan kv get logo --raw --data run1 > logo.png",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if raw && s.json {
				return usage.Errorf("give either --raw or --json")
			}
			return s.withClient(cmd, look, func(ctx context.Context, client *kv.Client, out *render.Output) error {
				it, err := client.Get(ctx, args[0])
				if err != nil {
					return err
				}
				if it.Value == nil {
					return fmt.Errorf("%s is absent; `mulligan history KEY` shows what it has held", text.Printable(args[0]))
				} else if raw {
					_, err := out.Write(it.Value)
					return err
				}
				return out.Report(render.JSONItem(it.Key, it.Value), "%s", render.ValueCell(it.Value))
			})
		},
	}
	cmd.Flags().BoolVar(&raw, "raw", false, "write the value's bytes as they are, with no quotes and no line ending")
	return s.bind(cmd)
}

func newKVPutCommand() *cobra.Command {
	var s source
	var file string
	cmd := &cobra.Command{
		Use:   "put KEY [VALUE]",
		Short: "Set a key, making the data directory if there is none",
		Example: `  mulligan kv put color/17 3 --data run1
  mulligan kv put logo --file logo.png --data run1`,
		Args: cobra.RangeArgs(1, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			value, err := valueToPut(args[1:], file, cmd.InOrStdin())
			if err != nil {
				return err
			}
			return writeKey(cmd, &s, create, args[0], value)
		},
	}
	cmd.Flags().StringVar(&file, "file", "", "take the value from this `FILE`, or - for standard input")
	return s.bind(cmd)
}

// valueToPut never returns a nil value, which would delete the key.
func valueToPut(args []string, file string, stdin io.Reader) ([]byte, error) {
	if (len(args) > 0) == (file != "") {
		return nil, usage.Errorf("give either a VALUE or --file")
	}
	if len(args) > 0 {
		return []byte(args[0]), nil
	}
	r := stdin
	if file != "-" {
		f, err := os.Open(file)
		if err != nil {
			return nil, usage.Errorf("--file: %w", err)
		}
		defer f.Close()
		r = f
	}
	value, err := io.ReadAll(io.LimitReader(r, kv.MaxValueBytes+1))
	if err != nil {
		return nil, usage.Errorf("--file: %w", err)
	}
	if len(value) > kv.MaxValueBytes {
		return nil, usage.Errorf("--file %s: a value has at most %d bytes", file, kv.MaxValueBytes)
	}
	return value, nil
}

func newKVDeleteCommand() *cobra.Command {
	var s source
	return s.bind(&cobra.Command{
		Use:     "delete KEY",
		Short:   "Delete a key",
		Example: "  mulligan kv delete color/17 --data run1",
		Args:    cobra.ExactArgs(1),
		RunE:    func(cmd *cobra.Command, args []string) error { return writeKey(cmd, &s, change, args[0], nil) },
	})
}

// writeKey sets key, or deletes it if value is nil. It prints nothing unless asked for JSON.
func writeKey(cmd *cobra.Command, s *source, a access, key string, value []byte) error {
	if err := wire.CheckWrite(key, value); err != nil { // before a directory is made for it
		return err
	}
	return s.withClient(cmd, a, func(ctx context.Context, client *kv.Client, out *render.Output) (err error) {
		if value == nil {
			err = client.Delete(ctx, key)
		} else {
			err = client.Put(ctx, key, value)
		}
		if err != nil || !out.JSON {
			return err
		}
		return out.Encoder.Encode(render.JSONItem(key, value))
	})
}

func newKVScanCommand() *cobra.Command {
	var s source
	var prefix string
	cmd := &cobra.Command{
		Use:     "scan [PREFIX]",
		Short:   "List keys and their values, in key order",
		Example: "  mulligan kv scan color/ --data run1",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 && prefix != "" {
				return usage.Errorf("give either a PREFIX or --prefix")
			} else if len(args) > 0 {
				prefix = args[0]
			}
			return s.withClient(cmd, look, func(ctx context.Context, client *kv.Client, out *render.Output) error {
				return itemListing.Print(out, client.Scan(ctx, prefix))
			})
		},
	}
	cmd.Flags().StringVar(&prefix, "prefix", "", prefixHelp)
	return s.bind(cmd)
}

// withClient opens the cluster and lends do a client. If all goes well, every replica has
// its writes.
func (s *source) withClient(cmd *cobra.Command, a access, do func(context.Context, *kv.Client, *render.Output) error) error {
	return s.inspect(cmd, a, func(ctx context.Context, in inspection) error {
		cfg := kv.ClientConfig{Committed: a == look} // a write must replace whatever the key has
		if s.dir != "" {                             // the directory's lock lets one command run at a time, and none stays long enough to shorten a vector clock
			cfg.Writer = "mulligan kv"
		}
		client, err := in.cluster.Store().Client(cfg)
		if err != nil {
			return err
		}
		err = do(ctx, client, in.out)
		if lag := client.Close(); err == nil && lag != nil { // the quorum has it, so it is done
			cmd.PrintErrln("warning: a replica has not acknowledged the write; it gets it from the others once it answers")
		}
		return err
	})
}
