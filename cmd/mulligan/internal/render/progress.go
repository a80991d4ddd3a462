package render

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
	job               runtime.Job
	began             time.Time
	committed, undone atomic.Int64
	done              chan struct{}
	drawing           sync.WaitGroup

	mu  sync.Mutex // held to write to w
	w   io.Writer
	bar *progressbar.ProgressBar // nil unless w is a terminal
}

func isTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// StartProgress draws to w until it is stopped.
func StartProgress(w io.Writer, job runtime.Job) *progress {
	p := &progress{job: job, began: time.Now(), done: make(chan struct{}), w: w}
	interval := 10 * time.Second
	if isTerminal(w) {
		interval, p.bar = 100*time.Millisecond, newBar(w, job)
	}
	p.drawing.Go(func() {
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		for {
			select {
			case <-p.done:
				return
			case <-ticker.C:
				p.draw()
			}
		}
	})
	return p
}

// newBar returns a bar that counts tasks, or time for a job that repeats them.
func newBar(w io.Writer, job runtime.Job) *progressbar.ProgressBar {
	options := []progressbar.Option{progressbar.OptionSetWriter(w), progressbar.OptionSetWidth(24)}
	if job.Repeat > 0 {
		return progressbar.NewOptions64(max(job.Repeat.Milliseconds(), 1), options...)
	}
	// The bar would take a resumed job's earlier tasks for a burst of speed.
	return progressbar.NewOptions(max(job.Tasks, 1), append(options, progressbar.OptionShowCount(), progressbar.OptionSetPredictTime(!job.Resume))...)
}

func (p *progress) draw() {
	p.mu.Lock()
	defer p.mu.Unlock()
	name, repeat := p.job.Name, p.job.Repeat
	committed, undone, elapsed := p.committed.Load(), p.undone.Load(), time.Since(p.began)
	switch {
	case p.bar != nil && repeat > 0:
		p.drawBar(elapsed.Milliseconds(), fmt.Sprintf("%s, %d committed, %d undone", name, committed, undone))
	case p.bar != nil:
		p.drawBar(committed, fmt.Sprintf("%s, %d undone", name, undone))
	case repeat > 0:
		fmt.Fprintf(p.w, "%s: %v of %v, %d tasks committed, %d attempts undone\n", name, min(elapsed.Round(time.Second), repeat), repeat, committed, undone)
	default:
		fmt.Fprintf(p.w, "%s: %d tasks committed, %d attempts undone\n", name, committed, undone)
	}
}

func (p *progress) drawBar(at int64, label string) {
	p.bar.Describe(label)
	// A bar that fills is never drawn again, so only the job's end may end it.
	_ = p.bar.Set64(min(at, p.bar.GetMax64()-1)) // a bar that cannot be drawn is no failure
}

func clearBar(bar *progressbar.ProgressBar) {
	if bar != nil {
		_ = bar.Clear()
	}
}

// Println writes a line of its own, clear of the bar.
func (p *progress) Println(line string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	clearBar(p.bar)
	fmt.Fprintln(p.w, line)
}

// Resume starts the count at the tasks that were committed before.
func (p *progress) Resume(earlier int) { p.committed.Add(int64(earlier)) }

func (p *progress) Observe(e runtime.Event) {
	switch e.Kind {
	case runtime.Committed:
		p.committed.Add(1)
	case runtime.Undone:
		p.undone.Add(1)
	}
}

// Stop must follow the job's end.
func (p *progress) Stop() {
	close(p.done)
	p.drawing.Wait()
	clearBar(p.bar)
}

// A ReadMeter shows how much of a graph is read: as a bar on a terminal, and
// elsewhere as a line now and then. A quick read shows nothing.
type ReadMeter struct {
	w        io.Writer
	terminal bool
	shown    time.Time
	bar      *progressbar.ProgressBar
}

// NewReadMeter returns one that draws to w.
func NewReadMeter(w io.Writer) *ReadMeter {
	return &ReadMeter{w: w, terminal: isTerminal(w), shown: time.Now()}
}

// Show suits a graph's Progress.
func (m *ReadMeter) Show(read, total int64) {
	interval := 2 * time.Second
	if m.terminal {
		interval = 100 * time.Millisecond
	}
	if time.Since(m.shown) < interval {
		return
	}
	m.shown = time.Now()
	switch {
	case m.terminal:
		if m.bar == nil {
			m.bar = progressbar.NewOptions64(total, progressbar.OptionSetWriter(m.w), progressbar.OptionSetWidth(24),
				progressbar.OptionSetDescription("reading the graph"), progressbar.OptionShowBytes(true),
				progressbar.OptionSetSpinnerChangeInterval(0), progressbar.OptionClearOnFinish())
		}
		_ = m.bar.Set64(read) // a bar that cannot be drawn is no failure
	case total > 0:
		fmt.Fprintf(m.w, "reading the graph: %d of %d MiB\n", read>>20, total>>20)
	default:
		fmt.Fprintf(m.w, "reading the graph: %d MiB\n", read>>20)
	}
}

// Clear takes the bar off the terminal.
func (m *ReadMeter) Clear() { clearBar(m.bar) }
