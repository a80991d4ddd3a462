package report

import (
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"iter"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/runtime"
)

var (
	//go:embed page.html
	markup string
	//go:embed timeline.js
	script string

	page = template.Must(template.New("page").Parse(markup))
)

// A Run has what the page shows besides the recorded events.
type Run struct {
	// Title heads the page, and Outcome is a sentence below that.
	Title, Outcome string
	Setup
	// Summary is what [runtime.Cluster.Run] or [runtime.Cluster.Transactions] returned.
	Summary runtime.Summary
	// Rollbacks is [runtime.Cluster.Rollbacks], or nil to draw none. Those from before the recorder was made are left out.
	// If the cluster runs other work too, filter them by [runtime.Rollback.Job].
	Rollbacks iter.Seq2[runtime.Rollback, error]
}

// timeline is what the page's script draws.
type timeline struct {
	SliceMS float64  `json:"sliceMs"`
	Names   []string `json:"names"`
	// Lanes has three bytes for each slice: the 255ths of it committed, undone and paused.
	Lanes   [][]byte  `json:"lanes"`
	Commits []int     `json:"commits"`
	LagMS   []float32 `json:"lagMs"`
	Marks   []mark    `json:"marks"`
}

// Write writes the page. Events may go on arriving meanwhile, and do not wait for it.
func (r *Recorder) Write(w io.Writer, run Run) error { return r.clone().write(w, run) }

func (r *Recorder) clone() *Recorder {
	r.mu.Lock()
	defer r.mu.Unlock()
	c := &Recorder{began: r.began, width: r.width, perLane: r.perLane, clients: r.clients, slices: slices.Clone(r.slices)}
	for i := range c.slices {
		c.slices[i].lanes = slices.Clone(c.slices[i].lanes)
	}
	return c
}

// write needs a recorder that nothing else uses.
func (r *Recorder) write(w io.Writer, run Run) error {
	if run.Rollbacks == nil {
		run.Rollbacks = func(func(runtime.Rollback, error) bool) {}
	}
	lane := "client"
	if run.Transactions {
		lane = "region"
	}
	d, err := r.digest(run.Rollbacks)
	if err != nil {
		return err
	}
	t := timeline{SliceMS: r.width.Seconds() * 1000, Names: []string{}, Lanes: [][]byte{}, Commits: []int{}, LagMS: []float32{}, Marks: append([]mark{}, d.marks...)}
	for first := 0; first < r.clients; first += r.perLane {
		size, name := min(r.perLane, r.clients-first), fmt.Sprint(lane, " ", first)
		if size > 1 {
			name = fmt.Sprintf("%ss %d–%d", lane, first, first+size-1)
		}
		shares := []byte{}
		for i := range r.slices {
			for _, spent := range r.slices[i].lane(first / r.perLane) {
				whole := r.width * time.Duration(size)
				shares = append(shares, byte(min(255, (255*spent+whole-1)/whole))) // so that a little shows
			}
		}
		t.Names, t.Lanes = append(t.Names, name), append(t.Lanes, shares)
	}
	for _, s := range r.slices {
		t.Commits, t.LagMS = append(t.Commits, s.commits), append(t.LagMS, float32(round(s.lag).Seconds()*1000))
	}

	s := run.Summary
	run.Title = short(run.Title)
	return page.Execute(w, struct {
		Run
		Elapsed, Detection time.Duration
		AttemptsPerTask    float64
		Timeline           timeline
		Drawn, Total       int
		Hottest            []*conflict
		Advice             []string
		Script             template.JS
	}{
		run, s.Elapsed.Round(time.Millisecond), round(s.Detection.P50), float64(s.Attempts) / float64(max(s.Tasks, 1)),
		t, len(d.marks), d.total, d.conflicts.hottest(), adviser{d.conflicts, run}.advice(), template.JS(script),
	})
}
