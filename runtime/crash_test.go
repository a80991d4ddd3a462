package runtime

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
)

// These tests run themselves in a second process, which exits without a word at one step.

const crashedStatus = 42

// crashOn is a log that ends the process at one message.
type crashOn struct {
	slog.Handler
	step string
}

func (crashOn) Enabled(context.Context, slog.Level) bool { return true }

func (c crashOn) Handle(_ context.Context, r slog.Record) error {
	if r.Message == c.step {
		os.Exit(crashedStatus)
	}
	return nil
}

// crashAt has scenario run on a new directory until step, and returns the directory.
func crashAt(t *testing.T, step string, scenario func(*Cluster)) string {
	const variable = "MULLIGAN_TEST_CRASH_DIR"
	if dir := os.Getenv(variable); dir != "" {
		log := slog.New(crashOn{slog.DiscardHandler, step})
		c := start(t, Config{Store: kv.Config{Dir: dir, Network: kv.Regional()}, Telemetry: Telemetry{Logger: log}})
		storeOf(c).OnStep(func(step string) { log.Debug(step) })
		for node := range c.Store().Nodes() {
			mustDo(t, errors.Join(storeOf(c).KillNode(node), storeOf(c).StartNode(node)))
		}
		scenario(c)
		t.Fatal("the step was never reached")
	}
	dir := t.TempDir()
	child := exec.Command(os.Args[0], "-test.timeout=1m", "-test.run=^"+strings.ReplaceAll(t.Name(), "/", "$/^")+"$")
	child.Env = append(os.Environ(), variable+"="+dir)
	if output, err := child.CombinedOutput(); child.ProcessState.ExitCode() != crashedStatus {
		t.Fatalf("%v\n%s", err, output)
	}
	return dir
}

// contents returns what the store holds, having checked that all its replicas agree.
func contents(t *testing.T, c *Cluster) map[string]string {
	t.Helper()
	archive := c.Store().Archive()
	defer archive.Close()
	latest := must(archive.Latest(t.Context()))
	if v := must(latest.Verify(t.Context())); v.Differing > 0 {
		t.Errorf("the replicas differ on %v", v.Examples)
	}
	state := map[string]string{}
	for item, err := range latest.Scan(t.Context(), "") {
		state[item.Key] = string(must(item, err).Value)
	}
	return state
}

func TestCrashAtEachStepOfASwap(t *testing.T) {
	long(t)
	const tasks = 24
	for _, strategy := range []Strategy{Global, Restart} {
		for _, step := range []string{"logged", "copied", "built", "closed", "moved out", "moved in"} {
			t.Run(fmt.Sprint(strategy, " ", step), func(t *testing.T) {
				job := Job{Name: "job", Tasks: tasks, Options: Options{Rollback: strategy, NoAdapt: true}, Run: func(tx *Tx, task int) error {
					putInt(tx, fmt.Sprint("k", task), task)
					defer time.Sleep(2 * time.Millisecond) // so that the regions overlap, and some task is rolled back
					return increment(tx)
				}}
				dir := crashAt(t, "swap: "+step, func(c *Cluster) { mustRun(t, c, job) })

				looked := start(t, Config{Store: kv.Config{Dir: dir, ReadOnly: true}})
				seen := contents(t, looked)
				looked.Close()
				c := start(t, Config{Store: kv.Config{Dir: dir}})
				state := contents(t, c)
				committed, _ := strconv.Atoi(state["n"])
				if committed != max(0, len(state)-1) || fmt.Sprint(seen) != fmt.Sprint(state) {
					t.Errorf("a look shows %v, and a restart %v", seen, state)
				}
				wantValue(t, c, "n", state["n"])

				job.Resume, job.Rollback, job.NoAdapt = true, Selective, false
				if summary := mustRun(t, c, job); summary.Earlier != committed {
					t.Errorf("%d tasks count as done, and %d left their writes", summary.Earlier, committed)
				}
				wantValue(t, c, "n", strconv.Itoa(tasks))
			})
		}
	}
}

func TestCrashAtEachStepOfARestore(t *testing.T) {
	long(t)
	// The values are large, so that the restore is written in several pieces.
	const keys = 40
	fill := func(c *Cluster, letter string) {
		mustRun(t, c, Job{Tasks: keys, Run: func(tx *Tx, task int) error {
			tx.Put(fmt.Sprint("k", task), []byte(strings.Repeat(letter, 20_000)))
			return nil
		}})
	}
	for step, want := range map[string]byte{"fenced": 'b', "kept": 'b', "written": 'b', "committed": 'a'} {
		t.Run(step, func(t *testing.T) {
			dir := crashAt(t, "restore: "+step, func(c *Cluster) {
				archive := c.Store().Archive()
				fill(c, "a")
				target := must(archive.Latest(t.Context()))
				fill(c, "b")
				must(c.Restore(t.Context(), target))
			})
			c := start(t, Config{Store: kv.Config{Dir: dir}})
			state := contents(t, c)
			for key, value := range state {
				if value[0] != want {
					t.Fatalf("%s is %c, want %c", key, value[0], want)
				}
			}
			if len(state) != keys {
				t.Errorf("%d keys", len(state))
			}
			mustRun(t, c, counter(1)) // the restore no longer keeps others out
		})
	}
}

// markTail notes where a node's log ends. The function returned tears the log just after that point, and so takes along
// all that was logged in between. It fails if that is nothing.
func markTail(c *Cluster, node int) (tear func() error) {
	segments := must(filepath.Glob(filepath.Join(storeOf(c).Dir().Node(node), "log", "0*")))
	tail := segments[len(segments)-1]
	torn := must(os.Stat(tail)).Size() + 3
	return func() error {
		if must(os.Stat(tail)).Size() <= torn {
			return fmt.Errorf("not staged: the log of node %d has not grown", node)
		}
		return os.Truncate(tail, torn)
	}
}

// doubtsItsLog matches a node's word to the coordinator that its log was torn.
func doubtsItsLog(_, _ transport.Addr, m transport.Message) bool {
	progress, ok := m.(*wire.Progress)
	return ok && progress.Doubtful
}

// tearUnheard restarts node 0 with damage to its log that takes along all that work wrote. The coordinator
// hears nothing from it for the first second and a half, which is too short for it to become absent.
func tearUnheard(t *testing.T, c *Cluster, work func()) {
	t.Helper()
	lab := labOf(c)
	tear := markTail(c, 0)
	work()
	clock := newScript()
	stage(t, c,
		lose("node 0's first words to the coordinator", func(from, to transport.Addr, _ transport.Message) bool {
			return from == transport.Node(0) && to == transport.Coordinator && clock.between(0, 1.5)
		}),
		expectMessage("node 0 saying that its log was torn", doubtsItsLog),
	)
	mustDo(t, errors.Join(lab.KillNode(0), tear(), lab.StartNode(0)))
}

func TestResumedJobRepeatsNothingThatADamagedTailLost(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		mustRun(t, c, one(raise("founded")))
		time.Sleep(time.Second)
		job := counter(3)
		job.Name, job.Resume, job.Clients = "counting", true, 1
		tearUnheard(t, c, func() { mustRun(t, c, job) })

		if s := mustRun(t, c, job); s.Earlier != 3 || s.Tasks != 0 {
			t.Errorf("a finished job found %d tasks done, and ran %d", s.Earlier, s.Tasks)
		}
		time.Sleep(10 * time.Second)
		wantValue(t, c, "n", "3")
	})
}
