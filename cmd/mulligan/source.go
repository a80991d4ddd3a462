package main

import (
	"cmp"
	"context"
	"errors"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/inspect"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/internal/base/datadir"
	"github.com/mulligan-kv/mulligan/internal/store/clusterfile"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A source is the flags that every inspecting command has. It alone knows where the
// cluster comes from.
type source struct {
	dir, cluster string
	tlsDir       string
	region       string // only some commands have the flag
	json         bool
}

// An access is what a command may do to its cluster.
type access int

const (
	look   access = iota // not a byte changes
	change               // the cluster must exist
	create               // the cluster is made if need be
)

// bind gives cmd the flags, and returns it.
func (s *source) bind(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().StringVar(&s.dir, "data", "", "the `DIR` of a stopped cluster: that of run --data, or the one with cluster.toml")
	cmd.Flags().StringVar(&s.cluster, "cluster", "", clusterHelp)
	cmd.Flags().BoolVar(&s.json, "json", false, "print JSON")
	return bindTLSDir(cmd, &s.tlsDir)
}

// bindLocal is bind for a command that is quicker if it reads or writes in its own region.
func (s *source) bindLocal(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().StringVar(&s.region, "region", "", "with --cluster: the `REGION` that this process is in (default that of its nearest node)")
	return s.bind(cmd)
}

// isNew reports whether opening the cluster with create would make it.
func (s *source) isNew() bool {
	files, _ := os.ReadDir(s.dir) // if it is there and cannot be read, opening it says so
	return s.dir != "" && s.cluster == "" && len(files) == 0
}

func (s *source) open(ctx context.Context, a access) (*runtime.Cluster, error) {
	switch {
	case s.dir != "" && s.cluster != "":
		return nil, usage.Errorf("give either --data or --cluster")
	case s.cluster != "":
		return runtime.Dial(ctx, kv.DialConfig{File: s.cluster, TLSDir: s.tlsDir, Region: s.region}, runtime.Telemetry{})
	case s.tlsDir != "":
		return nil, errTLSDirAlone
	case s.region != "":
		return nil, usage.Errorf("--region needs a cluster of separate processes; name its file with --cluster")
	case s.dir == "":
		return nil, usage.Errorf("name the data directory with --data, or a running cluster with --cluster")
	}
	if _, servers := clusterfile.In(s.dir); a == change && !servers { // opening for writing would make a store of a mistyped path
		dir, err := datadir.OpenReadOnly(s.dir)
		if err != nil {
			return nil, usage.Error{Err: err}
		}
		if err := dir.Close(); err != nil {
			return nil, err
		}
	}
	return runtime.Start(runtime.Config{Store: kv.Config{Dir: s.dir, ReadOnly: a == look, KeepHistory: true}})
}

// flags returns what names the same cluster in another command.
func (s *source) flags() string {
	if s.tlsDir != "" {
		return "--cluster " + render.ShellWord(s.cluster) + " --tls-dir " + render.ShellWord(s.tlsDir)
	}
	if s.cluster != "" {
		return "--cluster " + render.ShellWord(s.cluster)
	}
	return "--data " + render.ShellWord(s.dir)
}

// An inspection is an open cluster, and the place for what a command finds there.
type inspection struct {
	cluster *runtime.Cluster
	archive *kv.Archive
	out     *render.Output
}

// inspect opens the cluster for the length of do.
func (s *source) inspect(cmd *cobra.Command, a access, do func(context.Context, inspection) error) error {
	cluster, err := s.open(cmd.Context(), a)
	if err != nil {
		return err
	}
	in := inspection{cluster, cluster.Store().Archive(), render.NewOutput(cmd.OutOrStdout(), s.json)}
	err = interrupted(cmd.Context(), do(cmd.Context(), in))
	in.archive.Close()
	closeErr := cluster.Close()
	return errors.Join(in.out.Finish(err), closeErr)
}

// A sourceAt is the flags of a command about one moment.
type sourceAt struct {
	source
	at string
}

// bind gives cmd the flags, and returns it. Without a fallback, --at is required.
func (s *sourceAt) bind(cmd *cobra.Command, fallback string) *cobra.Command {
	cmd.Flags().StringVar(&s.at, "at", fallback, "the moment `T`")
	cmd.Long = cmp.Or(cmd.Long, cmd.Short+".") + "\n\n" + inspect.MomentHelp
	return s.source.bind(cmd)
}

func (s *sourceAt) moment() (inspect.Moment, error) { return inspect.ParseMoment(s.at, time.Now()) }

// read lends do the committed state at --at.
func (s *sourceAt) read(cmd *cobra.Command, do func(context.Context, inspection, *kv.Snapshot) error) error {
	m, err := s.moment()
	if err != nil {
		return err
	}
	return s.inspectAt(cmd, look, m, do)
}

// inspectAt opens the cluster and lends do the committed state at m.
func (s *source) inspectAt(cmd *cobra.Command, a access, m inspect.Moment, do func(context.Context, inspection, *kv.Snapshot) error) error {
	return s.inspect(cmd, a, func(ctx context.Context, in inspection) error {
		state, err := m.Committed(ctx, in.archive)
		if err != nil {
			return err
		}
		return do(ctx, in, state)
	})
}
