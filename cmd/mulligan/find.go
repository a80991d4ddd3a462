package main

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/inspect"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
)

type findingJSON struct {
	Found   bool             `json:"found"`
	At      *hlc.Stamp       `json:"at"`
	Witness *monitor.Witness `json:"witness"`
	// Already says that the predicate was broken where the search began, and so perhaps before At too.
	Already bool `json:"already,omitempty"`
}

var holdingListing = render.Listing[monitor.Holding]{
	Header: []string{"KEY", "VALUE", "WRITER", "STAMP"},
	Cells: func(h monitor.Holding) []string {
		return []string{text.Printable(h.Key), text.Printable(h.Value), wire.Writer(h.Stamp.Origin), h.Stamp.String()}
	},
}

type findFlags struct {
	source
	predicate, from, to string
}

func newSnapshotFindCommand() *cobra.Command {
	var f findFlags
	const short = "Find the first committed moment at which a predicate was broken, or fail if there is none"
	cmd := &cobra.Command{
		Use:   "find --predicate FILE",
		Short: short,
		Long:  short + ".\n\n" + inspect.MomentHelp,
		Example: `  mulligan snapshot find --predicate overdrawn.xml --data run1
  mulligan snapshot find --predicate overdrawn.xml --from -5m --to -1m --cluster demo/cluster.toml`,
		Args: cobra.NoArgs,
		RunE: f.run,
	}
	cmd.Flags().StringVar(&f.predicate, "predicate", "", "the predicate's XML `FILE`")
	cmd.Flags().StringVar(&f.from, "from", "", "begin at the moment `T` (default the start of the window)")
	cmd.Flags().StringVar(&f.to, "to", "", "end at the moment `T` (default latest)")
	return f.bind(cmd)
}

func (f *findFlags) run(cmd *cobra.Command, _ []string) error {
	if f.predicate == "" {
		return usage.Errorf("name the predicate's file with --predicate FILE; `mulligan predicate check --help` shows one")
	}
	p, err := loadPredicate(cmd, f.predicate)
	if err != nil {
		return err
	}
	now := time.Now()
	return f.inspect(cmd, look, func(ctx context.Context, in inspection) error {
		from, fromErr := stampAt(ctx, in.archive, f.from, now)
		to, toErr := stampAt(ctx, in.archive, f.to, now)
		if err := cmp.Or(fromErr, toErr); err != nil {
			return err
		}
		history, err := in.archive.Replay(ctx, from, to)
		if err != nil {
			return err
		}
		v, err := monitor.Find(ctx, history, p)
		if err != nil {
			return err
		} else if v != nil {
			return printFinding(in.out, v, history.Start())
		}
		if in.out.JSON {
			err = in.out.Encoder.Encode(findingJSON{})
		}
		return cmp.Or(err, fmt.Errorf("no committed state from %v through %v breaks %s", history.Start(), history.End(), text.Printable(p.Name)))
	})
}

// stampAt returns the stamp of a T, or zero if none is given.
func stampAt(ctx context.Context, archive *kv.Archive, t string, now time.Time) (hlc.Stamp, error) {
	if t == "" {
		return hlc.Stamp{}, nil
	}
	m, err := inspect.ParseMoment(t, now)
	if err != nil {
		return hlc.Stamp{}, err
	}
	state, err := m.Committed(ctx, archive)
	if err != nil {
		return hlc.Stamp{}, err
	}
	return state.At(), nil
}

func printFinding(out *render.Output, v *monitor.Violation, from hlc.Stamp) error {
	at, name := v.Blamed[0], text.Printable(v.Predicate)
	switch already := at.Before(from); {
	case out.JSON:
		return out.Encoder.Encode(findingJSON{true, &at, &v.Witness, already})
	case already:
		out.Linef("%s was broken already at %v, where the search began. These had held at once since %v:", name, from, at)
	default:
		out.Linef("%s was first broken at %v, by %s. These then held at once:", name, at, wire.Writer(at.Origin))
	}
	return holdingListing.Print(out, render.Infallible(v.Witness.Cut))
}
