package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A followSoak is a cluster in which all six apps follow the graph g. Its processes are named by their command lines.
type followSoak struct {
	*soak
	cluster *runtime.Cluster
	stored  *graph.Stored
	judges  []*answerJudge
	// firstComponents and secondComponents name the two processes that share the components job.
	firstComponents, secondComponents string
	metricsPort                       int // of secondComponents
}

func startFollowSoak(t *testing.T) *followSoak {
	s := &followSoak{soak: &soak{liveCluster: newLiveCluster(t), processes: map[string]*exec.Cmd{}}, metricsPort: freePorts(1)}
	for _, name := range []string{"node --id 0", "node --id 1", "node --id 2", "coordinator"} {
		s.run(name)
	}
	s.awaitReady()
	s.expect(0, "graph load g grid:4", "16 vertices")
	var err error
	s.cluster, err = runtime.Dial(t.Context(), kv.DialConfig{File: s.file}, runtime.Telemetry{})
	s.check(err)
	t.Cleanup(func() { _ = s.cluster.Close() }) // it has nothing left to commit
	s.stored, err = graph.Open(t.Context(), s.cluster, "g")
	s.check(err)

	apps, err := followedApps()
	s.check(err)
	for _, app := range apps {
		s.run(app.commandLine())
		s.judges = append(s.judges, newAnswerJudge(app, s.stored))
	}
	s.firstComponents = apps[0].commandLine()
	s.secondComponents = fmt.Sprint(s.firstComponents, "--metrics 127.0.0.1:", s.metricsPort)
	for _, app := range apps {
		s.awaitCurrent(app.name)
	}
	return s
}

func (s *followSoak) awaitCurrent(app string) {
	s.Helper()
	ctx, cancel := context.WithTimeout(s.Context(), time.Minute)
	defer cancel()
	s.check(s.stored.Await(ctx, app))
}

// changeAtRandom changes the graph until stop is closed. Edges join vertices with near numbers, and more are removed than added,
// so components keep splitting and joining. Now and then a vertex goes, but never vertex 0, which is the source of sssp.
func (s *followSoak) changeAtRandom(rng *rand.Rand, stop <-chan struct{}) (committed int) {
	const vertices, reach = 40, 4
	for {
		select {
		case <-stop:
			return committed
		case <-time.After(40 * time.Millisecond):
		}
		changes := make([]graph.Change, 1+rng.IntN(6))
		for i := range changes {
			from := rng.IntN(vertices)
			to := (from + 1 + rng.IntN(reach)) % vertices
			changes[i] = graph.Change{From: strconv.Itoa(from), To: strconv.Itoa(to), Weight: float64(rng.IntN(5)), Remove: rng.IntN(5) < 3}
		}
		doomed := 1 + rng.IntN(20*vertices) // usually there is no such vertex
		ctx, cancel := context.WithTimeout(s.Context(), 10*time.Second)
		err := s.cluster.Do(ctx, func(tx *runtime.Tx) error {
			if err := s.stored.Apply(tx, changes...); err != nil {
				return err
			}
			return s.stored.RemoveVertex(tx, strconv.Itoa(doomed))
		})
		cancel()
		if err == nil { // otherwise it may or may not have committed, and the judges go by the store either way
			committed += len(changes)
		}
	}
}

func (s *followSoak) now() (now hlc.Stamp) {
	s.Helper()
	s.await("a stamp", func() bool {
		ctx, cancel := context.WithTimeout(s.Context(), 10*time.Second)
		defer cancel()
		var err error
		now, err = s.stored.Now(ctx)
		return err == nil
	})
	return now
}

// awaitAnswers waits until each app has given a right answer for a stamp after the call.
func (s *followSoak) awaitAnswers() {
	s.Helper()
	now := s.now()
	for _, j := range s.judges {
		s.await("a new answer of "+j.name, func() bool {
			if s.Failed() { // a judge has reported a wrong answer, and stopped
				s.FailNow()
			}
			_, _, latest := j.tally()
			return latest.After(now)
		})
	}
}

// terminate ends a follower as a service manager would.
func (s *followSoak) terminate(name string) {
	s.Helper()
	cmd := s.processes[name]
	s.check(cmd.Process.Signal(syscall.SIGTERM))
	if err := cmd.Wait(); err != nil {
		s.Fatalf("after SIGTERM, %s: %v", name, err)
	}
	if summary := fmt.Sprint(cmd.Stdout); !strings.Contains(summary, "computed from nothing") {
		s.Fatalf("after SIGTERM, the summary of %s is %q", name, summary)
	}
}

// lagIsServed reports whether the second components process shows its job's lag, which it does once it has joined the job.
func (s *followSoak) lagIsServed() bool {
	client := http.Client{Timeout: 10 * time.Second}
	response, err := client.Get(fmt.Sprintf("http://127.0.0.1:%d/metrics", s.metricsPort))
	if err != nil {
		return false
	}
	defer response.Body.Close()
	page, _ := io.ReadAll(response.Body) // a page that is cut short is asked for again
	return slices.ContainsFunc(strings.Split(string(page), "\n"), func(line string) bool {
		return strings.HasPrefix(line, "mulligan_job_lag") && strings.Contains(line, `"components@g"`)
	})
}

// startStandby starts the second components process anew, while the first leads. The result reports whether the second has published an answer.
func (s *followSoak) startStandby() (hasPublished func() bool) {
	path := filepath.Join(s.TempDir(), "stderr")
	hasPublished = func() bool {
		said, err := os.ReadFile(path)
		s.check(err)
		return strings.Contains(string(said), "components@g: as of")
	}
	// On a stalled machine the first process can lose the lead before it is struck, and then this is tried again.
	s.await("a process that stands by", func() bool {
		if earlier := s.processes[s.secondComponents]; earlier != nil {
			kill(earlier)
		}
		s.awaitAnswers()
		stderr, err := os.Create(path)
		s.check(err)
		cmd := s.command(s.secondComponents)
		cmd.Stdout, cmd.Stderr = new(strings.Builder), stderr
		s.check(errors.Join(cmd.Start(), stderr.Close()))
		s.Cleanup(func() { kill(cmd) })
		s.processes[s.secondComponents] = cmd
		s.await("mulligan.job.lag at --metrics", s.lagIsServed)
		s.awaitAnswers()
		return !hasPublished()
	})
	return hasPublished
}

// stageTakeover kills or freezes the leader of the components job, and waits for the standby to publish an answer.
func (s *followSoak) stageTakeover(freeze bool) {
	hasPublished := s.startStandby()
	began := time.Now()
	heal := s.strike(s.firstComponents, freeze)
	s.await("the standby to take over", hasPublished)
	s.Logf("the standby took over in %v (leader frozen: %v)", time.Since(began).Round(time.Millisecond), freeze)
	heal()
	s.awaitAnswers()
}

// strikeAtRandom makes so many faults, up to three at once, and returns how many it made.
func (s *followSoak) strikeAtRandom(rng *rand.Rand, faults int) (made int) {
	names := slices.Sorted(maps.Keys(s.processes))
	servers := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return strings.HasPrefix(name, "run ") })
	for made < faults {
		// Each round strikes a server, so that even the shortest run does.
		struck := []string{servers[rng.IntN(len(servers))]}
		for _, i := range rng.Perm(len(names))[:min(faults-made-1, rng.IntN(3))] {
			if names[i] != struck[0] {
				struck = append(struck, names[i])
			}
		}
		var heals []func()
		for _, name := range struck {
			time.Sleep(time.Duration(rng.IntN(100)) * time.Millisecond)
			heals = append(heals, s.strike(name, rng.IntN(3) == 0))
		}
		made += len(heals)
		outage := time.Duration(rng.IntN(400)) * time.Millisecond
		if rng.IntN(5) == 0 {
			outage += 3 * time.Second // longer than a lease, so that the others go on without them
		}
		time.Sleep(outage)
		for _, heal := range heals {
			heal()
		}
		s.awaitAnswers()
	}
	return made
}

func (s *followSoak) hasVertex(name string) bool {
	ctx, cancel := context.WithTimeout(s.Context(), time.Minute)
	defer cancel()
	_, present := s.graphNow(ctx).Find(name)
	return present
}

func (s *followSoak) graphNow(ctx context.Context) (g *graph.Graph) {
	now := s.now()
	s.check(outwait(ctx, func(ctx context.Context) (err error) {
		g, err = s.stored.Snapshot(ctx, now, false)
		return err
	}))
	return g
}

// addEdge joins a new vertex to vertex 0, from the command line.
func (s *followSoak) addEdge(vertex string) {
	s.Helper()
	update := s.command("graph update g -")
	update.Stdin, update.Stderr = strings.NewReader("+ 0 "+vertex+"\n"), s.Output()
	s.check(update.Run())
}

// restore takes the store back to the snapshot "early", while the followers and the stream go on.
func (s *followSoak) restore() {
	s.awaitReady()
	s.addEdge("taken-back")
	s.awaitAnswers()
	if !s.hasVertex("taken-back") {
		s.Fatal("the vertex that the restore is to take back is not there")
	}
	s.expect(0, "snapshot restore --at early --force", "Restored")
	if s.hasVertex("taken-back") {
		s.Fatal("the restore left a vertex that was added after the snapshot")
	}
	s.awaitAnswers()
}

// checkFinalAnswers requires that `graph values --wait` is right for the graph as it is now. The stream must have stopped.
func (s *followSoak) checkFinalAnswers() {
	for _, j := range s.judges {
		s.addEdge("last-for-" + j.name) // so that there is something to wait for
		values := s.command("graph values g " + j.name + " --wait --timeout 60s --json")
		values.Stderr = s.Output()
		out, err := values.Output()
		s.check(err)
		var answer []graph.Value
		for line := range strings.Lines(string(out)) {
			var row struct {
				Vertex string
				Value  json.RawMessage
				AsOf   hlc.Stamp `json:"as_of"`
			}
			s.check(json.Unmarshal([]byte(line), &row))
			answer = append(answer, graph.Value{Vertex: row.Vertex, JSON: row.Value, AsOf: row.AsOf})
		}
		ctx, cancel := context.WithTimeout(s.Context(), time.Minute)
		then, err := j.judge(ctx, answer)
		final := s.graphNow(ctx)
		cancel()
		s.check(err)
		if then.Digest() != final.Digest() {
			s.Errorf("--wait gave an answer of %s for an earlier graph", j.name)
		}
	}
}

// Besides the random faults there are two takeovers and a restore. Run with -v for the figures. The soak proper is
//
//	go test ./cmd/mulligan -run FollowersStayRight -faults 40 -timeout 20m -v
func TestFollowersStayRightUnderFaults(t *testing.T) {
	long(t)
	t.Parallel()
	seed := cmp.Or(*soakSeed, rand.Uint64())
	t.Log("-fault-seed", seed)
	rng, s := rand.New(rand.NewPCG(seed, 0)), startFollowSoak(t)

	var judging, changing sync.WaitGroup
	ctx, stopJudges := context.WithCancel(t.Context())
	defer judging.Wait()
	defer stopJudges()
	for _, j := range s.judges {
		judging.Go(func() {
			if err := j.run(ctx); !errors.Is(err, context.Canceled) {
				t.Errorf("%s: %v", j.name, err)
			}
		})
	}
	changes, stop := 0, make(chan struct{})
	changing.Go(func() { changes = s.changeAtRandom(rand.New(rand.NewPCG(seed, 1)), stop) })
	stopStream := sync.OnceFunc(func() {
		close(stop)
		changing.Wait()
	})
	defer stopStream()

	s.awaitAnswers()
	s.expect(0, "snapshot create early", "")
	s.stageTakeover(false)
	faults := s.strikeAtRandom(rng, *soakFaults/2)
	s.restore()
	faults += s.strikeAtRandom(rng, *soakFaults-faults)
	s.stageTakeover(true)
	if faults != *soakFaults {
		t.Errorf("there were %d random faults, want %d", faults, *soakFaults)
	}
	enough := 20 + faults
	for _, j := range s.judges {
		s.await(fmt.Sprint(enough, " different answers of ", j.name), func() bool {
			_, contents, _ := j.tally()
			return contents >= enough
		})
	}

	stopStream()
	s.awaitReady()
	s.checkFinalAnswers()
	s.terminate(s.secondComponents)
	for _, j := range s.judges {
		s.terminate(j.commandLine())
		stamps, contents, _ := j.tally()
		t.Logf("%s: %d answers were right, with %d different sets of values", j.name, stamps, contents)
	}
	t.Logf("%d random faults, %d changes seen to commit", faults, changes)
}
