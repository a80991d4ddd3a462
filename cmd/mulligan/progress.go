package main

import (
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"github.com/mulligan-kv/mulligan/runtime"
)

// progress shows how far a job has come: as a bar on a terminal, and elsewhere as
// a line now and then. The clients only count; one goroutine draws.
type progress struct {
	committed, undone atomic.Int64
	done              chan struct{}
	drawing           sync.WaitGroup
}

func isTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

func startProgress(w io.Writer, job runtime.Job) *progress {
	p := &progress{done: make(chan struct{})}
	interval, finish := 10*time.Second, func() {}
	draw := func(committed, undone int64) {
		fmt.Fprintf(w, "%s: %d tasks committed, %d attempts undone\n", job.Name, committed, undone)
	}
	if isTerminal(w) {
		bar := progressbar.NewOptions(max(job.Tasks, 1), progressbar.OptionSetWriter(w), progressbar.OptionShowCount(), progressbar.OptionSetWidth(24))
		interval, finish = 100*time.Millisecond, func() { _ = bar.Clear() } // a bar that cannot be drawn is no failure
		draw = func(committed, undone int64) {
			bar.Describe(fmt.Sprintf("%s, %d undone", job.Name, undone))
			if committed >= bar.GetMax64() {
				bar.ChangeMax64(committed + 1)
			}
			_ = bar.Set64(committed)
		}
	}
	p.drawing.Go(func() {
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		for {
			select {
			case <-p.done:
				finish()
				return
			case <-ticker.C:
				draw(p.committed.Load(), p.undone.Load())
			}
		}
	})
	return p
}

func (p *progress) observe(e runtime.Event) {
	switch e.Kind {
	case runtime.Committed:
		p.committed.Add(1)
	case runtime.Undone:
		p.undone.Add(1)
	}
}

func (p *progress) stop() {
	close(p.done)
	p.drawing.Wait()
}
