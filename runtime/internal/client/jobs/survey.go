package jobs

import (
	"cmp"
	"slices"
	"sort"
	"sync"

	"github.com/cespare/xxhash/v2"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/scheduler"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A survey is what the declared keys tell of a job before it runs. Every process of the job makes the same.
type survey struct {
	// byClient tells which clients use each key. It is made only if locks are taken.
	byClient func() usages
	// contested says, by task, that it conflicts with a task of another engine. It is nil if none does, or nobody has looked.
	contested []bool
	// weights counts each task's keys, if the job plans its turns. A task is heavy above their mean, rounded up.
	weights []int32
	heavy   int32
	// bridges is not nil if all tasks begin on the first engine. Once its tasks have run, no first task conflicts across engines.
	bridges []bool
}

// A usage tells who touches a key: each field is nobody, several, or one user's number plus one.
type usage struct{ writer, user int32 }

const (
	nobody  = 0
	several = -1
)

func note(who *int32, user int) {
	if me := int32(user + 1); *who == nobody {
		*who = me
	} else if *who != me {
		*who = several
	}
}

// excludesWriter and excludesReader report whether somebody else's use of the key conflicts with a write, or a read, by user.
func (u usage) excludesWriter(user int) bool { return u.user != nobody && u.user != int32(user+1) }
func (u usage) excludesReader(user int) bool { return u.writer != nobody && u.writer != int32(user+1) }

// usages are by the hash of the key, which is smaller and quicker to find than the key. Two keys with one hash count as one key,
// which can only add a conflict.
type usages map[uint64]usage

func (us usages) of(key string) usage { return us[xxhash.Sum64String(key)] }

func (us usages) add(keys Keys, user int) {
	for _, key := range keys.Reads {
		hash := xxhash.Sum64String(key)
		if u := us[hash]; u.user != several && u.user != int32(user+1) {
			note(&u.user, user)
			us[hash] = u
		}
	}
	for _, key := range keys.Writes {
		hash := xxhash.Sum64String(key)
		u := us[hash]
		note(&u.user, user)
		note(&u.writer, user)
		us[hash] = u
	}
}

// exclude reports whether somebody else's use of any of keys conflicts with user's.
func (us usages) exclude(keys Keys, user int) bool {
	return slices.ContainsFunc(keys.Writes, func(key string) bool { return us.of(key).excludesWriter(user) }) ||
		slices.ContainsFunc(keys.Reads, func(key string) bool { return us.of(key).excludesReader(user) })
}

// engineOf returns the number of the engine that a task is placed on.
func (r *run) engineOf(task int) int {
	return sort.SearchInts(r.plan.Engines, int(r.owners[task])+1) - 1
}

// speculates reports whether the job runs in the way that moving tasks and planning turns are made for.
func (j *Job) speculates() bool {
	return j.Mode == engine.Optimistic && j.Rollback == protocol.Selective && j.Repeat == 0
}

// moves reports whether the job's tasks may leave the clients that they were placed on.
func (j *Job) moves() bool { return j.Movable && j.speculates() }

// plansTurns reports whether the job's engines keep clear of each other by its declared keys, without waiting for a conflict.
func (j *Job) plansTurns() bool { return j.speculates() && j.Keys != nil && !j.NoAdapt }

func (r *run) takeSurvey() {
	r.survey = survey{byClient: sync.OnceValue(func() usages {
		byClient := usages{}
		for task, client := range r.owners {
			byClient.add(r.Keys(task), int(client))
		}
		return byClient
	})}
	if r.Keys != nil && (r.Mode == engine.Locked || r.Mode == engine.Sequential) {
		r.survey.byClient() // now, rather than on the first task's time
	}
	if !r.plansTurns() || r.plan.Clients == 1 {
		return
	}
	s, shared, byEngine := &r.survey, len(r.plan.Engines) > 1, usages{}
	s.weights = make([]int32, r.Tasks)
	total := 0
	for task := range r.Tasks {
		keys := r.Keys(task)
		s.weights[task] = int32(len(keys.Reads) + len(keys.Writes))
		total += int(s.weights[task])
		if shared {
			byEngine.add(keys, r.engineOf(task))
		}
	}
	s.heavy = int32(total/max(r.Tasks, 1) + 1)
	contested := make([]bool, r.Tasks)
	for task := 0; shared && task < r.Tasks; task++ {
		contested[task] = byEngine.exclude(r.Keys(task), r.engineOf(task))
	}
	if !slices.Contains(contested, true) {
		return
	}
	s.contested = contested
	if r.plan.MayGather {
		s.bridges = r.findBridges()
		r.plan.Join.Placed++ // this is part of the placement, on which the processes must agree
	}
}

// findBridges chooses few of the due tasks, such that no two of the rest conflict across engines. It keeps the light tasks for as
// long as it can, since one heavy task, such as a vertex with many neighbours, may be all that joins hundreds of them.
func (r *run) findBridges() (bridges []bool) {
	var tasks []int
	for task, contested := range r.survey.contested {
		if contested && r.due[task] {
			tasks = append(tasks, task)
		}
	}
	slices.SortStableFunc(tasks, func(t, u int) int { return cmp.Compare(r.survey.weights[t], r.survey.weights[u]) })
	bridges, rest := make([]bool, r.Tasks), usages{}
	for _, task := range tasks {
		keys := r.Keys(task)
		bridges[task] = rest.exclude(keys, r.engineOf(task))
		if !bridges[task] {
			rest.add(keys, r.engineOf(task))
		}
	}
	return bridges
}

// wholeJob is the only lock of a job that does not declare its keys.
var wholeJob = []engine.Lock{{Key: wire.Reserved + "everything", Exclusive: true}}

// locksFor returns the locks of a client's task. No lock is taken that no other client of the job could want.
func (r *run) locksFor(client int, keys scheduler.Keys) (locks []engine.Lock) {
	if len(r.plan.Regions) == 1 {
		return nil
	} else if r.Keys == nil {
		return wholeJob
	}
	usages, taken := r.survey.byClient(), map[string]bool{}
	for _, key := range keys.Writes {
		if usages.of(key).excludesWriter(client) && !taken[key] {
			locks, taken[key] = append(locks, engine.Lock{Key: key, Exclusive: true}), true
		}
	}
	for _, key := range keys.Reads {
		if usages.of(key).excludesReader(client) && !taken[key] {
			locks, taken[key] = append(locks, engine.Lock{Key: key}), true
		}
	}
	return locks
}
