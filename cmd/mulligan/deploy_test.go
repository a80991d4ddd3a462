package main

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

const deployDir = "../../examples/deploy"

// requireProgram skips a test if a program is not installed.
func requireProgram(t *testing.T, name string) {
	if _, err := exec.LookPath(name); err != nil {
		t.Skip(err)
	}
}

// output runs a program that must succeed.
func (c liveCluster) output(name string, args ...string) string {
	c.Helper()
	out, err := exec.CommandContext(c.Context(), name, args...).CombinedOutput()
	if err != nil {
		c.Fatalf("%s %q: %v\n%s", name, args, err, out)
	}
	return string(out)
}

// startWith starts mulligan with exactly these arguments.
func (c liveCluster) startWith(args []string) *exec.Cmd {
	cmd := exec.CommandContext(c.Context(), "mulligan", args...)
	cmd.Stdout, cmd.Stderr = c.Output(), c.Output()
	c.check(cmd.Start())
	c.Cleanup(func() { kill(cmd) })
	return cmd
}

// awaitAnswer waits until a URL answers with a status, and a text that has want.
func (c liveCluster) awaitAnswer(url string, status int, want string) {
	c.Helper()
	c.await(fmt.Sprintf("%d %q from %s", status, want, url), func() bool {
		answer, err := http.Get(url)
		if err != nil {
			return false
		}
		defer answer.Body.Close()
		text, _ := io.ReadAll(answer.Body)
		return answer.StatusCode == status && strings.Contains(string(text), want)
	})
}

func TestServersAreHealthyAtOnceAndReadyOnceTheyServe(t *testing.T) {
	long(t)
	t.Parallel()
	c, port := newLiveCluster(t), freePorts(4)
	const coordinator = 3
	start := func(server int) *exec.Cmd {
		line := fmt.Sprint("node --id ", server)
		if server == coordinator {
			line = "coordinator"
		}
		return c.start(fmt.Sprintf("%s --metrics 127.0.0.1:%d", line, port+server))
	}
	url := func(server int, path string) string { return fmt.Sprintf("http://127.0.0.1:%d%s", port+server, path) }

	leader := start(coordinator)
	c.awaitAnswer(url(coordinator, "/healthz"), http.StatusOK, "ok")
	c.awaitAnswer(url(coordinator, "/readyz"), http.StatusServiceUnavailable, "waiting for the nodes")
	start(0)
	start(1)
	start(2)
	for server := range 4 {
		c.awaitAnswer(url(server, "/readyz"), http.StatusOK, "ok")
	}
	c.expect(0, "run coloring grid:4", "")

	kill(leader)
	c.awaitAnswer(url(0, "/readyz"), http.StatusServiceUnavailable, "coordinator")
	c.awaitAnswer(url(0, "/healthz"), http.StatusOK, "ok")
	start(coordinator)
	c.awaitAnswer(url(0, "/readyz"), http.StatusOK, "ok")
}

func TestSystemdUnitsAreSoundAndStartACluster(t *testing.T) {
	long(t)
	requireProgram(t, "systemd-analyze")
	t.Parallel()
	c, units := newLiveCluster(t), t.TempDir()
	program, err := exec.LookPath("mulligan")
	c.check(err)
	for kind, instances := range map[string]int{"node": 3, "coordinator": 1} {
		text, err := os.ReadFile(filepath.Join(deployDir, "systemd", "mulligan-"+kind+"@.service"))
		c.check(err)
		unit := strings.ReplaceAll(string(text), "/usr/local/bin/mulligan", program) // it must exist
		path := filepath.Join(units, "mulligan-"+kind+"@.service")
		c.check(os.WriteFile(path, []byte(unit), 0o644))
		// An unknown setting is only a warning.
		if said := c.output("systemd-analyze", "verify", strings.Replace(path, "@", "@0", 1)); strings.Contains(said, "mulligan-") {
			t.Errorf("systemd-analyze verify: %s", said)
		}

		line := regexp.MustCompile(`(?m)^ExecStart=\S+ (.*)`).FindStringSubmatch(unit)[1]
		for id := range instances {
			local := strings.NewReplacer("%i", fmt.Sprint(id), "/var/lib/mulligan", filepath.Dir(c.file), "${METRICS}", "127.0.0.1:0")
			c.startWith(strings.Fields(local.Replace(line)))
		}
	}
	c.awaitReady()
}
