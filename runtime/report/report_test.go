package report

import (
	"bytes"
	"context"
	"html"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime"
)

const hostile = `</script><img src=x onerror="document.title='run'">`

// record returns the page of a made-up run, in which every hundredth task is undone once.
func record(t *testing.T, tasks, clients int, key string) (*Recorder, []byte) {
	r := NewRecorder()
	at := func(task int) time.Time { return r.began.Add(time.Duration(task/clients) * time.Millisecond) }
	for task := range tasks {
		e := runtime.Event{Kind: runtime.Committed, Client: task % clients, Began: at(task), Ended: at(task + clients), At: at(task + 20*clients)}
		if r.Observe(e); task%100 == 0 {
			e.Kind = runtime.Undone
			r.Observe(e)
		}
	}
	var page bytes.Buffer
	err := r.Write(&page, Run{Title: key, Summary: runtime.Summary{Tasks: tasks}, Rollbacks: func(yield func(runtime.Rollback, error) bool) {
		for task := 0; task < tasks; task += 100 {
			blamed := hlc.Stamp{Time: hlc.FromWall(at(task)), Origin: 4}
			stale := &monitor.StaleRead{Read: monitor.Read{Key: key, Node: 2}, Missed: hlc.Stamp{Time: blamed.Time.Add(-41 * time.Millisecond), Origin: 1}}
			violation := monitor.Violation{Blamed: []hlc.Stamp{blamed}, Witness: monitor.Witness{Stale: stale}}
			yield(runtime.Rollback{
				ID: uint64(task/100 + 1), Predicate: key, TViolate: blamed, Detected: at(task + 5*clients), AffectedClients: []int{task % clients},
				Violations: []monitor.Violation{violation, violation, violation, violation},
			}, nil)
		}
	}})
	if err != nil {
		t.Fatal(err)
	}
	return r, page.Bytes()
}

func TestAMillionTasksLoseNoTimeAndStaySmall(t *testing.T) {
	const tasks = 1_000_000
	r, page := record(t, tasks, 190, strings.Repeat("<", 4000))
	var sum slice
	for _, s := range r.slices {
		sum.add(s, maxLanes)
	}
	if want := [kinds]time.Duration{tasks * time.Millisecond, tasks / 100 * time.Millisecond}; sum.commits != tasks || sum.lanes[0] != want {
		t.Errorf("%d commits and %v, want %v", sum.commits, sum.lanes[0], want)
	}
	if len(page) >= 5<<20 {
		t.Errorf("the page has %d bytes", len(page))
	}
}

func TestPageInABrowser(t *testing.T) {
	browser, err := exec.LookPath("chromium")
	if err != nil {
		t.Skip("chromium is not installed")
	}
	_, page := record(t, 300, 6, hostile)
	// The probe clicks the second rollback, and reads a pixel of a lane.
	path := filepath.Join(t.TempDir(), "page.html")
	probe := `<script>
		const box = canvas.getBoundingClientRect();
		document.body.dataset.pixel = pen.getImageData(xOf(10.5), laneTop(1) + 10, 1, 1).data.join();
		canvas.dispatchEvent(new MouseEvent("click", {clientX: box.left + xOf(run.marks[1].detected), clientY: box.top + 10}));
		document.body.dataset.story = document.getElementById("story").textContent;
		document.body.dataset.images = document.images.length;
	</script>`
	if err := os.WriteFile(path, append(page, probe...), 0o644); err != nil {
		t.Fatal(err)
	}
	args := []string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--user-data-dir=" + t.TempDir(), "--window-size=1200,900", "--dump-dom", "file://" + path,
	}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox") // without which it does not start as root
	}
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	dom, err := exec.CommandContext(ctx, browser, args...).Output()
	if err != nil {
		t.Fatal(err)
	}
	_, body, _ := strings.Cut(html.UnescapeString(string(dom)), "<body")
	for _, want := range []string{
		`data-pixel="59,130,196,255"`, `data-images="0"`, `data-story="Rollback 2,`,
		"client 4 read " + hostile + " on node 2, and missed what client 1 had written 41ms before.Further violations: 1.",
		"Clients 1, 4 raced on " + hostile,
	} {
		if !strings.Contains(body, want) {
			t.Errorf("the page lacks %s", want)
		}
	}
}
