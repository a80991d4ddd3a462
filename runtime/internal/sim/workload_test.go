package sim

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	goruntime "runtime"
	"slices"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/distance"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A workload is a job of random reads, writes and deletes. Its last client keeps to keys of its own, as a
// bystander. The others share theirs with every job, and a few with the kv clients.
//
// Keys come in pairs, and a value may be raised. The predicates are that the two keys of a pair are never both
// raised, and that no counter is negative. A workload that is not given them changes those keys too, but harmlessly.
type workload struct {
	jobPlan
	number  int
	tasks   []script
	first   []int
	declare bool // tasks tell their keys beforehand
	// Calm tasks think before they read, and so seldom conflict, and schedule others only on their own client.
	calm    bool
	service bool // it is made of transactions
	keys    int  // in each family
}

// A script is what one task does.
type script struct {
	client  int
	keys    runtime.Keys
	deletes bool
	// If scans is not empty, the task first scans that prefix, for at most so many keys. It may begin after a key, and go backwards.
	scans, after string
	scanned      int
	reverse      bool
	think        time.Duration
	// steps has the signs of what it does to counter.
	counter, steps string
	// raises has the first attempt raise a value without a look at its partner, or overdraw its counter.
	raises bool
	// In its first spoils attempts, a kv client writes the key spoilt, which the task has read and is about to write.
	spoilt string
	spoils int
	// Its attempt with the number blocksOn stands still for so long after its reads. attempts counts them from 1.
	blocks             time.Duration
	blocksOn, attempts int
	// hasty and follows are as in Attempt.
	hasty   bool
	follows []int
	// Each task is scheduled by one other at most, so that it is still to commit only once.
	children []int
}

func plainKey(r *rand.Rand) string { return fmt.Sprint("plain/", r.IntN(2)) }

// There are so many counters. The kv clients write the last, which no predicate names.
const counters = 4

func counterKey(k int) string {
	if k == counters-1 {
		return "count/plain"
	}
	return fmt.Sprint("count/guarded/", k)
}

// A checking is what a workload does about the predicates.
type checking string

const (
	unguarded checking = ""
	guarded   checking = "rolled back"
	refusing  checking = "refused"
)

func keyOf(family string, k int) string { return fmt.Sprintf("%s/%d/%c", family, k/2, 'a'+k%2) }

func newWorkload(r *rand.Rand, s *scenario, plan jobPlan, number int) *workload {
	w := &workload{jobPlan: plan, number: number, calm: s.Calm, keys: s.Keys}
	w.declare = !w.calm && r.IntN(4) > 0
	bystander := w.Options.Clients - 1
	for task := range w.Tasks {
		t := script{client: r.IntN(w.Options.Clients), deletes: r.IntN(8) == 0, think: upTo(r, w.Think)}
		family := "shared"
		if t.client == bystander && bystander > 1 && number%2 == 0 && len(s.Faults) == 0 {
			family = fmt.Sprint("private", number)
		}
		pick := func(n int) (picked []string) {
			for _, k := range r.Perm(s.Keys)[:n] {
				picked = append(picked, keyOf(family, k))
			}
			return picked
		}
		t.keys, t.raises = runtime.Keys{Reads: pick(r.IntN(4)), Writes: pick(r.IntN(3))}, w.Checks != unguarded && family == "shared" && r.IntN(2) == 0
		if s.Scans && r.IntN(4) == 0 {
			t.scans, t.scanned = oneOf(r, family+"/", fmt.Sprintf("%s/%d", family, r.IntN(s.Keys/2))), oneOf(r, 1, 3, s.Keys)
			t.after, t.reverse = oneOf(r, "", keyOf(family, r.IntN(s.Keys))), r.IntN(2) == 0
		}
		if len(s.Writers) > 0 && r.IntN(3) == 0 {
			key := plainKey(r)
			t.deletes, t.keys.Reads = false, append(t.keys.Reads, key)
			if r.IntN(3) > 0 {
				t.keys.Writes = append(t.keys.Writes, key)
				t.spoilt, t.spoils = key, oneOf(r, 0, 0, 0, 0, 1, 4)
			}
		}
		if s.Counts && family == "shared" && r.IntN(2) == 0 {
			t.counter = counterKey(r.IntN(counters))
			t.steps = oneOf(r, "+", "+", "+", "<", ">", "+>", "<+", "=", "=+", "?", "?", "?+", "+$", "+$", ">$", "x", "x", "x+")
			if s.Scans && r.IntN(2) == 0 {
				t.scans, t.after, t.scanned = "count/", "", counters
			}
		}
		if s.Books && family == "shared" && r.IntN(4) > 0 {
			t.keys.Reads, t.spoils = nil, 0 // a stale read of another key would have it undone in any case
			t.scans, t.after, t.scanned, t.counter, t.steps = "count/", "", counters, counterKey(0), oneOf(r, "+$", "x")
		}
		if s.Blocks && r.IntN(8) == 0 {
			t.blocks, t.blocksOn = upTo(r, 6*time.Second), 1+r.IntN(2)
		}
		if parent := r.IntN(w.Tasks); parent < task && !w.Unnamed && family == "shared" && w.tasks[parent].client != bystander {
			t.follows, w.tasks[parent].children = []int{parent}, append(w.tasks[parent].children, task)
			w.tasks[parent].raises = w.tasks[parent].raises && w.Checks != refusing // one that is refused schedules nothing
			if w.calm || r.IntN(2) == 0 {
				t.client = w.tasks[parent].client
			}
		} else {
			w.first = append(w.first, task)
		}
		w.tasks = append(w.tasks, t)
	}
	return w
}

func raised(value []byte) bool { return bytes.HasPrefix(value, []byte("!")) }

func forbidden(state State) error {
	for key, value := range state {
		if strings.HasPrefix(key, "count/") && strings.HasPrefix(value, "-") {
			return fmt.Errorf("%s is negative", key)
		}
		if pair, ok := strings.CutSuffix(key, "a"); ok && raised([]byte(value)) && raised([]byte(state[pair+"b"])) {
			return fmt.Errorf("both keys of %s are raised", pair)
		}
	}
	return nil
}

func jobName(number int) string { return fmt.Sprint("job", number) }

// job returns the job as p runs it.
func (w *workload) job(p *process) runtime.Job {
	job := runtime.Job{
		Tasks:   len(w.tasks),
		First:   w.first,
		Run:     func(tx *runtime.Tx, task int) error { return w.run(p, tx, task) },
		Place:   func(task, clients int) int { return (w.tasks[task].client + task*w.Options.Clients) % clients },
		Movable: w.Movable,
		Options: w.Options,
	}
	if job.Resume, job.Processes, job.OnEvent = true, p.waitsFor, p.observe; !w.Unnamed {
		job.Name, job.Prefixes = jobName(w.number), []string{fmt.Sprintf("shared/%d/", w.number)}
	}
	if job.Predicates = w.predicates(); w.Checks == refusing {
		job.OnRefusal = p.refused
	}
	if w.declare {
		job.Keys = func(task int) runtime.Keys {
			s := &w.tasks[task]
			if s.counter == "" {
				return s.keys
			}
			return runtime.Keys{Reads: slices.Concat(s.keys.Reads, []string{s.counter}), Writes: slices.Concat(s.keys.Writes, []string{s.counter})}
		}
	}
	return job
}

func (w *workload) predicates() []monitor.Predicate {
	if w.Checks == unguarded {
		return nil
	}
	return []monitor.Predicate{
		monitor.Never("both raised", monitor.Satisfies("shared/{pair}/a", raised), monitor.Satisfies("shared/{pair}/b", raised)),
		monitor.Never("overdrawn", monitor.Compare("count/guarded/{n}", monitor.OpLess, 0)),
	}
}

var errTaskFailed = errors.New("the task has failed")

func (w *workload) run(p *process, tx *runtime.Tx, task int) error {
	p.world.mu.Lock()
	s, failing, serial := w.tasks[task], p.failing, p.world.nextSerial()
	w.tasks[task].raises, w.tasks[task].spoils = s.raises && w.Checks == refusing, s.spoils-1
	w.tasks[task].attempts++
	a := &Attempt{
		Task: Task{p.job, task}, Transaction: w.service, Hasty: s.hasty, Began: p.world.traffic.horizon,
		Accused: s.raises || s.counter != "" || w.Options.Mode == runtime.Locked && (!w.declare || !s.private()),
	}
	for _, earlier := range s.follows {
		a.Follows = append(a.Follows, Task{p.job, earlier})
	}
	p.running[workerAndTask(tx)] = a
	p.world.mu.Unlock()
	if failing {
		a.Fate = FateFailed
		if serial%2 == 0 {
			goruntime.Goexit()
		}
		return errTaskFailed
	}

	tx.AfterCommit(func() {
		p.world.mu.Lock()
		defer p.world.mu.Unlock()
		a.Effects++
	})
	for _, child := range s.children {
		tx.ScheduleAt(child, float64(child%3))
	}
	defer p.noteIfBlocked(task, time.Now())
	think := s.think / time.Duration(1+3*(p.run%2)) // some processes are quicker than others
	if w.calm {
		time.Sleep(think)
		think = 0
	}
	if err := w.scan(tx, s, a); err != nil {
		return err
	}
	for _, key := range s.keys.Reads {
		value, err := tx.Get(key)
		if err != nil {
			return err
		}
		a.Reads = append(a.Reads, Access{Key: key, Value: string(value)})
	}
	if s.attempts+1 == s.blocksOn {
		think += s.blocks
	}
	time.Sleep(think)
	if s.spoils > 0 {
		p.world.writePlain(p.world.spoiler, writerPlan{Client: kv.ClientConfig{W: p.world.Store.Replicas/2 + 1}}, s.spoilt)
	}
	for i, key := range s.keys.Writes {
		value := fmt.Sprintf("%d.%d", serial, i)
		if s.raises {
			value = "!" + value
		}
		if s.deletes && i == 0 {
			value = Absent
			tx.Delete(key)
		} else {
			tx.Put(key, []byte(value))
		}
		a.Writes = append(a.Writes, Access{Key: key, Value: value})
	}
	return count(tx, s, a, serial)
}

func (p *process) noteIfBlocked(task int, began time.Time) {
	p.world.mu.Lock()
	defer p.world.mu.Unlock()
	p.blocked[task] = p.blocked[task] || time.Since(began) > distance.Timing{}.RetryTimeout()
}

// count makes the script's steps. "?" reads the counter before them, and "$" after them. "=" sets it, and "x" deletes it.
func count(tx *runtime.Tx, s script, a *Attempt, serial int) error {
	for _, sign := range s.steps {
		n := int64(serial) * 1_000_000 // no sum of the small ones comes to another's
		switch sign {
		case '?':
			value, err := tx.Get(s.counter)
			if a.Reads = append(a.Reads, Access{s.counter, string(value)}); err != nil {
				return err
			}
			continue
		case '$':
			value, err := tx.Get(s.counter)
			a.Sums = append(a.Sums, Access{s.counter, string(value)})
			return err
		case 'x':
			tx.Delete(s.counter)
			a.Writes = append(a.Writes, Access{s.counter, Absent})
			continue
		case '=':
			tx.Put(s.counter, fmt.Append(nil, n))
			a.Writes = append(a.Writes, Access{s.counter, fmt.Sprint(n)})
			continue
		case '+':
			n = int64(serial)
			if s.raises && s.counter != counterKey(counters-1) {
				n -= 1 << 50
			}
			tx.Add(s.counter, n)
		case '<':
			n = (n-500_000)/2 + 1
			tx.Min(s.counter, n)
		case '>':
			n += 500_000
			tx.Max(s.counter, n)
		}
		a.Steps = append(a.Steps, Access{s.counter, fmt.Sprint(string(sign), n)})
	}
	return nil
}

// scan counts as a read of every key that there could be in the part that it passes over, present or not. One that is
// cut short may have passed over any, and the attempt may have been given up for that.
func (w *workload) scan(tx *runtime.Tx, s script, a *Attempt) (failure error) {
	if s.scans == "" {
		return nil
	}
	found, through := State{}, ""
	for item, err := range tx.Range(kv.Range{Prefix: s.scans, After: s.after, Limit: s.scanned, Reverse: s.reverse}) {
		if failure = err; err != nil {
			break
		}
		if found[item.Key] = string(item.Value); len(found) == s.scanned {
			through = item.Key
		}
	}
	family, _, _ := strings.Cut(s.scans, "/")
	possible, keyAt := w.keys, func(k int) string { return keyOf(family, k) }
	if family == "count" {
		possible, keyAt = counters, counterKey
	}
	follows := func(key, earlier string) bool { return key != earlier && (key < earlier) == s.reverse }
	for k := range possible {
		key := keyAt(k)
		if strings.HasPrefix(key, s.scans) && (s.after == "" || follows(key, s.after)) && (through == "" || !follows(key, through)) {
			a.Reads = append(a.Reads, Access{key, found[key]})
		}
	}
	return failure
}

func (s script) private() bool {
	return !strings.Contains(fmt.Sprint(s.keys), "shared")
}
