package main

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/internal/datadir"
	"github.com/mulligan-kv/mulligan/internal/text"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A source is the flags that every inspecting command has. It alone knows where the
// cluster comes from.
type source struct {
	dir, cluster string
	json         bool
}

// An access is what a command may do to its cluster.
type access int

const (
	look   access = iota // not a byte changes
	change               // the cluster must exist
	create               // the cluster is made if need be
)

// keepAll is the window of a command that changes something. The window counts back from
// the last write, so with the default one put next week would cost a run all its history.
const keepAll = 50 * 365 * 24 * time.Hour

// bind gives cmd the flags, and returns it.
func (s *source) bind(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().StringVar(&s.dir, "data", "", "the data `DIR` of a stopped cluster")
	cmd.Flags().StringVar(&s.cluster, "cluster", "", clusterHelp)
	cmd.Flags().BoolVar(&s.json, "json", false, "print JSON")
	return cmd
}

func (s *source) open(ctx context.Context, a access) (*runtime.Cluster, error) {
	switch {
	case s.dir != "" && s.cluster != "":
		return nil, usagef("give either --data or --cluster")
	case s.cluster != "":
		return runtime.Dial(ctx, kv.DialConfig{File: s.cluster}, runtime.Telemetry{})
	case s.dir == "":
		return nil, usagef("name the data directory with --data, or a running cluster with --cluster")
	}
	if a == change { // opening for writing would make a store of a mistyped path
		dir, err := datadir.OpenReadOnly(s.dir)
		if err != nil {
			return nil, usageError{err}
		}
		if err := dir.Close(); err != nil {
			return nil, err
		}
	}
	return runtime.Start(runtime.Config{Store: kv.Config{Dir: s.dir, ReadOnly: a == look, Window: keepAll}})
}

// flags returns what names the same cluster in another command.
func (s *source) flags() string {
	if s.cluster != "" {
		return "--cluster " + shellWord(s.cluster)
	}
	return "--data " + shellWord(s.dir)
}

var plainWord = regexp.MustCompile(`^[\w./:@+,=-]+$`)

func shellWord(s string) string {
	if s = text.Printable(s); plainWord.MatchString(s) {
		return s
	}
	return fmt.Sprintf("'%s'", strings.ReplaceAll(s, "'", `'\''`))
}

// An inspection is an open cluster, and the place for what a command finds there.
type inspection struct {
	cluster *runtime.Cluster
	archive *kv.Archive
	out     *output
}

// inspect opens the cluster for the length of do.
func (s *source) inspect(cmd *cobra.Command, a access, do func(context.Context, inspection) error) error {
	cluster, err := s.open(cmd.Context(), a)
	if err != nil {
		return err
	}
	in := inspection{cluster, cluster.Store().Archive(), newOutput(cmd.OutOrStdout(), s.json)}
	if err = do(cmd.Context(), in); err != nil {
		err = interrupted(cmd.Context(), err)
	}
	in.archive.Close()
	closeErr := cluster.Close()
	return errors.Join(in.out.finish(err), closeErr)
}
