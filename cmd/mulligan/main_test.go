package main

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/spf13/cobra"
)

func TestMain(m *testing.M) {
	os.Setenv("GORACE", "atexit_sleep_ms=10") // or each child sleeps for a second as it exits
	testscript.Main(withPorts{m}, map[string]func(){"mulligan": main, "clerk": clerk, "embedded-etcd": serveEtcd})
}

// The transcripts in testdata run the real program, as a user would.
func TestTranscripts(t *testing.T) {
	long(t)
	testscript.Run(t, testscript.Params{
		Dir: "testdata",
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"status": status, "lengthen": lengthen, "await": await, "capture": capture, "digest": digest, "envq": envq,
			"outlast": outlast,
		},
	})
}

func TestEveryCommandHasAnExample(t *testing.T) {
	for commands := []*cobra.Command{newRootCommand()}; len(commands) > 0; commands = commands[1:] {
		cmd := commands[0]
		if !strings.Contains(cmd.Example, cmd.CommandPath()) {
			t.Errorf("%s has no example of its own", cmd.CommandPath())
		}
		commands = append(commands, cmd.Commands()...)
	}
}

// capture NAME REGEXP sets a variable to the first group of a match in the last output.
func capture(ts *testscript.TestScript, _ bool, args []string) {
	match := regexp.MustCompile("(?m)" + args[1]).FindStringSubmatch(ts.ReadFile("stdout"))
	if match == nil {
		ts.Fatalf("no match for %s", args[1])
	}
	ts.Setenv(args[0], match[1])
}

// envq NAME TEXT sets a variable to text with Go's escapes.
func envq(ts *testscript.TestScript, _ bool, args []string) {
	value, err := strconv.Unquote(`"` + args[1] + `"`)
	ts.Check(err)
	ts.Setenv(args[0], value)
}

// digest DIR FILE writes to FILE every path under DIR, with a hash of each file.
func digest(ts *testscript.TestScript, _ bool, args []string) {
	var list []byte
	dir := os.DirFS(ts.MkAbs(args[0]))
	ts.Check(fs.WalkDir(dir, ".", func(path string, entry fs.DirEntry, err error) error {
		var data []byte
		if err == nil && !entry.IsDir() {
			data, err = fs.ReadFile(dir, path)
		}
		list = fmt.Appendf(list, "%x %s\n", sha256.Sum256(data), path)
		return err
	}))
	ts.Check(os.WriteFile(ts.MkAbs(args[1]), list, 0o666))
}

// status N ARGS... runs mulligan, and requires that it exits with N.
func status(ts *testscript.TestScript, _ bool, args []string) {
	requireExit(ts, args[0], ts.Exec("mulligan", args[1:]...))
}

// lengthen N REGEXP ARGS... is status for a run that has a --duration, and whose output must match. A stalled machine gets
// nothing done in a given time, so a run that succeeds without a match is made again, for twice as long.
func lengthen(ts *testscript.TestScript, _ bool, args []string) {
	enough := regexp.MustCompile("(?m)" + args[1])
	for d := 200 * time.Millisecond; d < 10*time.Second; d *= 2 {
		err := ts.Exec("mulligan", slices.Concat(args[2:], []string{"--duration", d.String()})...)
		if enough.MatchString(ts.ReadFile("stdout")) {
			requireExit(ts, args[0], err)
			return
		}
		ts.Check(err)
	}
	ts.Fatalf("no match for %s, however long the run", args[1])
}

// outlast ARGS... runs a command that only its --timeout ends, and requires that it exits with 0. On a stalled machine the time can
// run out before the command has started its work, so it is then run again, for twice as long.
func outlast(ts *testscript.TestScript, _ bool, args []string) {
	var err error
	for d := 200 * time.Millisecond; d < 10*time.Second; d *= 2 {
		err = ts.Exec("mulligan", slices.Concat(args, []string{"--timeout", d.String()})...)
		if !strings.Contains(ts.ReadFile("stderr"), "ran out") {
			break
		}
	}
	requireExit(ts, "0", err)
}

// requireExit fails unless err is that of a command which exited by itself, with the status want.
func requireExit(ts *testscript.TestScript, want string, err error) {
	got := 0
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		got = exit.ExitCode()
	} else {
		ts.Check(err)
	}
	if strconv.Itoa(got) != want {
		ts.Fatalf("exit status %d, want %s", got, want)
	}
}

// await PATH waits until a file exists.
func await(ts *testscript.TestScript, _ bool, args []string) {
	for range 3000 {
		if _, err := os.Stat(ts.MkAbs(args[0])); err == nil {
			return
		}
		time.Sleep(10 * time.Millisecond)
	}
	ts.Fatalf("%s never appeared", args[0])
}

// long skips a test under -short, as the race detector would take seconds over it.
func long(t *testing.T) {
	if testing.Short() {
		t.SkipNow()
	}
}
