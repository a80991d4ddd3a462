package main

import (
	"bufio"
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

var (
	soakFaults = flag.Int("faults", 3, "how many processes each soak test kills or freezes")
	soakSeed   = flag.Uint64("fault-seed", 0, "the seed of each soak test's faults (default a random one)")
)

// clerk is a program, "clerk FILE NAME", that runs jobs until it is killed or its input ends. Each task adds one to a tally that others
// share and files a receipt, whose key is printed once the task has committed. A task that is lost thus leaves a printed
// receipt missing, and one that is half done or done twice leaves the tallies at odds with the receipts.
func clerk() {
	go func() { _, _ = os.Stdin.Read(make([]byte, 1)); os.Exit(0) }()
	cluster, err := runtime.Dial(context.Background(), kv.DialConfig{File: os.Args[1]}, runtime.Telemetry{})
	for ; err != nil; cluster, err = runtime.Dial(context.Background(), kv.DialConfig{File: os.Args[1]}, runtime.Telemetry{}) {
		time.Sleep(50 * time.Millisecond)
	}
	for job := 0; ; job++ {
		_, err := cluster.Run(context.Background(), runtime.Job{Tasks: 200, Run: func(tx *runtime.Tx, task int) error {
			time.Sleep(time.Millisecond)
			tally, receipt := fmt.Sprint("tally/", task%32), fmt.Sprintf("receipt/%s/%d/%d", os.Args[2], job, task)
			value, err := tx.Get(tally)
			n, _ := strconv.Atoi(string(value)) // absent is zero
			tx.Put(tally, []byte(strconv.Itoa(n+1)))
			tx.Put(receipt, []byte("1"))
			tx.AfterCommit(func() { fmt.Println(receipt) })
			return err
		}})
		if err != nil {
			log.Print(err)
		}
	}
}

// A soak is a cluster under the load of two clerks.
type soak struct {
	liveCluster
	processes map[string]*exec.Cmd
	clerks    int // started so far
	reading   sync.WaitGroup

	mu       sync.Mutex
	receipts []string
}

func (s *soak) run(name string) {
	if !strings.HasPrefix(name, "clerk") {
		s.processes[name] = s.start(name)
		return
	}
	s.clerks++
	cmd := exec.CommandContext(s.Context(), "clerk", s.file, strconv.Itoa(s.clerks))
	_, inErr := cmd.StdinPipe()
	printed, out, err := os.Pipe() // unlike StdoutPipe, it can be read to its end after Wait
	cmd.Stdout, cmd.Stderr, s.processes[name] = out, s.Output(), cmd
	s.check(errors.Join(inErr, err, cmd.Start(), out.Close()))
	s.Cleanup(func() { kill(cmd) })
	s.reading.Go(func() {
		defer printed.Close()
		for lines := bufio.NewScanner(printed); lines.Scan(); {
			s.mu.Lock()
			s.receipts = append(s.receipts, lines.Text())
			s.mu.Unlock()
		}
	})
}

func (s *soak) awaitCommits() {
	s.Helper()
	committed := func() int {
		s.mu.Lock()
		defer s.mu.Unlock()
		return len(s.receipts)
	}
	before := committed()
	s.await("more commits", func() bool { return committed() > before+20 })
}

// strike kills or freezes a process, and returns what brings it back.
func (s *soak) strike(name string, freeze bool) (heal func()) {
	cmd := s.processes[name]
	if freeze {
		s.Log("freezing", name)
		s.check(cmd.Process.Signal(syscall.SIGSTOP))
		return func() { s.check(cmd.Process.Signal(syscall.SIGCONT)) }
	}
	s.Log("killing", name)
	if kill(cmd); cmd.ProcessState.Exited() {
		s.Fatalf("%s had ended by itself: %v", name, cmd.ProcessState)
	}
	return func() { s.run(name) }
}

// sum returns the keys under prefix, and the total of their values.
func (s *soak) sum(client *kv.Client, prefix string) (keys map[string]bool, total int) {
	keys = map[string]bool{}
	for item, err := range client.Scan(s.Context(), prefix) {
		s.check(err)
		n, err := strconv.Atoi(string(item.Value))
		s.check(err)
		keys[item.Key], total = true, total+n
	}
	return keys, total
}

// The soak proper is
//
//	go test ./cmd/mulligan -run Soak -faults 200 -timeout 20m
func TestSoak(t *testing.T) {
	long(t)
	t.Parallel()
	seed := *soakSeed
	if seed == 0 {
		seed = rand.Uint64()
	}
	t.Log("-fault-seed", seed)
	rng, s := rand.New(rand.NewPCG(seed, 0)), &soak{liveCluster: newLiveCluster(t), processes: map[string]*exec.Cmd{}}
	names := []string{"node --id 0", "node --id 1", "node --id 2", "coordinator", "clerk a", "clerk b"}
	for _, name := range names {
		s.run(name)
	}

	for left := *soakFaults; left > 0; {
		s.awaitCommits()
		var heals []func()
		for _, i := range rng.Perm(len(names))[:min(left, 1+rng.IntN(3))] {
			time.Sleep(time.Duration(rng.IntN(100)) * time.Millisecond)
			heals, left = append(heals, s.strike(names[i], rng.IntN(3) == 0)), left-1
		}
		outage := time.Duration(rng.IntN(400)) * time.Millisecond
		if left > 0 && rng.IntN(5) == 0 {
			outage += 3 * time.Second // longer than a lease, so that the others go on without them
		}
		time.Sleep(outage)
		for _, heal := range heals {
			heal()
		}
	}
	s.awaitCommits()

	// With everything killed at once, only the disks can answer.
	for _, name := range names {
		s.strike(name, false)
	}
	s.reading.Wait()
	for _, name := range names[:4] {
		s.run(name)
	}
	s.awaitReady()
	s.expect(0, "snapshot verify", "agree")
	store, err := kv.Dial(t.Context(), kv.DialConfig{File: s.file})
	s.check(err)
	defer store.Close()
	client, err := store.Client(kv.ClientConfig{})
	s.check(err)
	defer client.Close()
	filed, tasks := s.sum(client, "receipt/")
	if _, tallied := s.sum(client, "tally/"); tallied != tasks {
		t.Errorf("the tallies add up to %d, and there are %d receipts", tallied, tasks)
	}
	for _, receipt := range s.receipts {
		if !filed[receipt] {
			t.Fatalf("%s was committed, and is lost or was committed twice", receipt)
		}
		delete(filed, receipt)
	}
	t.Logf("%d faults, %d tasks, of which %d were seen to commit", *soakFaults, tasks, len(s.receipts))
}
