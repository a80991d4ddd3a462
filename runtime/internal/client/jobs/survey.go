package jobs

import (
	"slices"
	"sort"
	"sync"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/scheduler"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A survey is what the declared keys tell of a job before it runs. Every process of the job makes the same.
type survey struct {
	// byClient tells which clients use each key. It is made only if locks are taken.
	byClient func() map[string]usage
	// contested says, by task, that it conflicts with a task of another engine. It is nil if none does, or nobody has looked.
	contested []bool
	// weights counts each task's keys, if tasks are to start in that order.
	weights []int32
	// gathered says that all tasks begin on the first engine.
	gathered bool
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
func (u usage) excludesWriter() bool         { return u.user == several }
func (u usage) excludesReader(user int) bool { return u.writer != nobody && u.writer != int32(user+1) }

// usages finds who uses each key, given the user of each client.
func (r *run) usages(userOf func(client int) int) map[string]usage {
	usages := make(map[string]usage, r.Tasks)
	for task, client := range r.owners {
		keys, user := r.Keys(task), userOf(int(client))
		for i, key := range slices.Concat(keys.Writes, keys.Reads) {
			u := usages[key]
			before := u
			note(&u.user, user)
			if i < len(keys.Writes) {
				note(&u.writer, user)
			}
			if u != before {
				usages[key] = u
			}
		}
	}
	return usages
}

// engineOf returns the number of a client's engine.
func (r *run) engineOf(client int) int { return sort.SearchInts(r.plan.Engines, client+1) - 1 }

// speculates reports whether the job runs in the way that moving tasks and planning turns are made for.
func (j *Job) speculates() bool {
	return j.Mode == engine.Optimistic && j.Rollback == protocol.Selective && j.Repeat == 0
}

// moves reports whether the job's tasks may leave the clients that they were placed on.
func (j *Job) moves() bool { return j.Movable && j.speculates() }

func (r *run) takeSurvey() {
	r.survey = survey{}
	if r.Keys == nil {
		return
	}
	s := &r.survey
	s.byClient = sync.OnceValue(func() map[string]usage { return r.usages(func(client int) int { return client }) })
	if r.Mode == engine.Locked || r.Mode == engine.Sequential {
		s.byClient() // now, rather than on the first task's time
	}
	if !r.speculates() || r.NoAdapt || r.plan.Clients == 1 {
		return
	}
	var byEngine map[string]usage
	if len(r.plan.Engines) > 1 {
		byEngine = r.usages(r.engineOf)
	}
	contested, free := make([]bool, r.Tasks), 0
	s.weights = make([]int32, r.Tasks)
	for task, client := range r.owners {
		keys, own := r.Keys(task), r.engineOf(int(client))
		s.weights[task] = int32(len(keys.Reads) + len(keys.Writes))
		contested[task] = slices.ContainsFunc(keys.Writes, func(key string) bool { return byEngine[key].excludesWriter() }) ||
			slices.ContainsFunc(keys.Reads, func(key string) bool { return byEngine[key].excludesReader(own) })
		if r.due[task] && own != 0 && !contested[task] {
			free++
		}
	}
	if slices.Contains(contested, true) {
		s.contested = contested
		// Where some region has no replica of a key, the first engine may be far from it.
		s.gathered = r.moves() && free <= maxHandedOver && r.host.Fabric.Replicas >= len(r.host.Fabric.Map.Regions)
	}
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
		if usages[key].excludesWriter() && !taken[key] {
			locks, taken[key] = append(locks, engine.Lock{Key: key, Exclusive: true}), true
		}
	}
	for _, key := range keys.Reads {
		if usages[key].excludesReader(client) && !taken[key] {
			locks, taken[key] = append(locks, engine.Lock{Key: key}), true
		}
	}
	return locks
}
