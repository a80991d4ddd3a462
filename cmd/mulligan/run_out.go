package main

import (
	"errors"
	"fmt"
	"io"
	"iter"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/workload"
)

// An outFile is where `run --out` writes the result. Without that flag it is nil, and its methods do nothing.
type outFile struct {
	path      string
	file      *render.File
	writeRows render.RowWriter
}

// createOut opens the file before the run, so that a bad path costs no work.
func (f *runFlags) createOut(cmd *cobra.Command, app string) (*outFile, error) {
	if f.out == "" {
		return nil, nil
	}
	writeRows, err := render.RowWriterFor(f.out, workload.Apps[app].Graphless)
	if err != nil {
		return nil, err
	}
	file, err := render.CreateFile("out", f.out, cmd.OutOrStdout())
	if err != nil {
		return nil, err
	}
	return &outFile{f.out, file, writeRows}, nil
}

func (o *outFile) write(g *graph.Graph, rows iter.Seq2[string, render.Cell]) error {
	if o == nil {
		return nil
	}
	err := errors.Join(o.writeRows(o.file, g, rows), o.file.Keep())
	if err == nil || o.path == render.Stdout && errors.Is(err, syscall.EPIPE) {
		return nil
	}
	return fmt.Errorf("--out %s: %w", o.path, err)
}

// discard removes the file, unless it has been written.
func (o *outFile) discard() {
	if o != nil {
		o.file.Discard()
	}
}

// summaryWriter returns standard output, unless a file goes there.
func (f *runFlags) summaryWriter(cmd *cobra.Command) io.Writer {
	if f.toStdout() > 0 {
		return cmd.ErrOrStderr()
	}
	return cmd.OutOrStdout()
}
