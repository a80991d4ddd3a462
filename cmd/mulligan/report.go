package main

import (
	"errors"
	"fmt"

	"github.com/mulligan-kv/mulligan/internal/report"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A reporter makes the page of --report. Nil makes none.
type reporter struct {
	file     *outFile
	recorder *report.Recorder
}

func newReporter(path string) (*reporter, error) {
	if path == "" {
		return nil, nil
	}
	file, err := createOutFile("report", path)
	return &reporter{file: file}, err
}

// follow returns an OnEvent that also records the events.
func (r *reporter) follow(onEvent func(runtime.Event)) func(runtime.Event) {
	if r == nil {
		return onEvent
	}
	r.recorder = report.NewRecorder()
	return func(e runtime.Event) {
		onEvent(e)
		r.recorder.Observe(e)
	}
}

// finish writes the page if any task ran, however the job ended.
func (r *reporter) finish(run report.Run) error {
	if r == nil || run.Summary.Attempts == 0 && run.Summary.Earlier == 0 {
		return nil
	}
	if err := errors.Join(r.recorder.Write(r.file, run), r.file.keep()); err != nil {
		return fmt.Errorf("--report: %w", err)
	}
	return nil
}

func (r *reporter) discard() {
	if r != nil {
		r.file.discard()
	}
}
