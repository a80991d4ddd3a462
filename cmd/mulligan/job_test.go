package main

import (
	"bufio"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/runtime"
)

func TestAFollowerIsListedWithItsLag(t *testing.T) {
	asOf := hlc.Stamp{Time: 5}
	for _, c := range []struct {
		asOf       hlc.Stamp
		lag        time.Duration
		cell, json string
	}{
		{asOf, 0, "0s", `"lag_seconds":0,"as_of":"` + asOf.String() + `"`},
		{asOf, 100 * time.Microsecond, "1ms", `"lag_seconds":0.0001,"as_of":"` + asOf.String() + `"`},
		{hlc.Stamp{}, 1500400 * time.Microsecond, "1.5s", `"lag_seconds":1.5004,"as_of":null`},
	} {
		job := runtime.JobStatus{Name: "f", State: runtime.JobRunning, Processes: 2, Follows: true, AsOf: c.asOf, Lag: c.lag}
		if row := strings.Join(jobListing.Cells(job), " "); row != "f running - 2 "+c.cell {
			t.Errorf("the row is %q", row)
		}
		record, err := json.Marshal(jobListing.Record(job))
		if want := `{"name":"f","state":"running","progress":null,"processes":2,` + c.json + "}"; err != nil || string(record) != want {
			t.Errorf("got %s, %v; want %s", record, err, want)
		}
	}
}

func TestAJobWaitsAndIsThenInspectedOnALiveCluster(t *testing.T) {
	long(t)
	t.Parallel()
	c := newLiveCluster(t)
	for _, line := range []string{"node --id 0", "node --id 1", "node --id 2"} {
		c.start(line)
	}
	coordinator := c.start("coordinator")
	c.awaitReady()
	kill(coordinator)

	job := c.command("run coloring grid:3 --name tiny")
	stderr, err := job.StderrPipe()
	c.check(err)
	c.check(job.Start())
	t.Cleanup(func() { kill(job) })
	if line, _ := bufio.NewReader(stderr).ReadString('\n'); !strings.HasPrefix(line, "waiting for the coordinator") {
		t.Fatalf("without a coordinator, the job says %q", line)
	}
	c.start("coordinator")
	c.check(job.Wait())
	c.expect(0, "job list", "tiny  done   9/9       0")
	c.expect(0, "history tiny/color/4 --json", `"job":"tiny","task":4,"task_name":"4"`)

	dir := t.TempDir()
	export, rule := filepath.Join(dir, "all.jsonl"), filepath.Join(dir, "rule.xml")
	c.check(os.WriteFile(rule, []byte("<predicate><conjClause><var><name>tiny/color/{v}</name><value>1</value></var></conjClause></predicate>"), 0o644))
	c.expect(0, "snapshot export --out "+export, "Wrote 9 keys")
	c.expect(0, "job delete tiny", "and 9 keys")
	c.expect(0, "snapshot find --predicate "+rule, "was first broken at")
	c.expect(1, "snapshot find --from latest --predicate "+rule, "no committed state")
	c.expect(0, "snapshot import "+export, "Imported 9 keys")
	c.expect(0, "snapshot find --from latest --predicate "+rule, "kv client")
}
