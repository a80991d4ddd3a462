package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/inspect"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/kv"
)

type verificationJSON struct {
	Verified  bool             `json:"verified"`
	At        hlc.Stamp        `json:"at"`
	Keys      int              `json:"keys"`
	Differing int              `json:"differing"`
	Examples  []render.KeyJSON `json:"examples"`
}

func newSnapshotVerifyCommand() *cobra.Command {
	var s sourceAt
	return s.bind(&cobra.Command{
		Use:     "verify",
		Short:   "Read a moment from every node, and fail if its replicas differ",
		Example: "  mulligan snapshot verify --at done --data run1",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return s.read(cmd, verify) },
	}, inspect.Latest)
}

func verify(ctx context.Context, in inspection, state *kv.Snapshot) error {
	v, err := state.Verify(ctx)
	if err != nil {
		return err
	}
	record := verificationJSON{v.Differing == 0, state.At(), v.Keys, v.Differing, []render.KeyJSON{}}
	if record.Verified {
		return in.out.Report(record, "The replicas agree on %s at %v.", text.Count(v.Keys, "key"), state.At())
	}
	examples := ""
	for _, key := range v.Examples {
		record.Examples = append(record.Examples, render.JSONKey(key))
		examples += "\n  " + text.Printable(key)
	}
	if err := in.out.Report(record, "The replicas differ at %v, for example on:%s", state.At(), examples); err != nil {
		return err
	}
	return fmt.Errorf("the replicas differ on %s; `mulligan history KEY` shows which nodes got each write", text.Count(v.Differing, "key"))
}
