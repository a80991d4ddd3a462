package jobs

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// surveyOf surveys a movable job on three engines, each with two clients.
func surveyOf(keys []Keys, owners []uint16, due []bool) survey {
	fabric := quorum.NewFabric(nil, transport.NewMap(make([]string, 3), []string{""}, 3), []int{0, 1, 2}, 3)
	job := Job{Tasks: len(keys), Keys: func(task int) Keys { return keys[task] }, Movable: true, Mode: engine.Optimistic, Rollback: protocol.Selective}
	r := &run{Job: job, host: &engine.Host{Fabric: fabric}, owners: owners, due: due}
	r.plan.Clients, r.plan.Engines, r.plan.MayGather = 6, []int{0, 2, 4}, true
	r.takeSurvey()
	return r.survey
}

func writesUsedKey(writer, user Keys) bool {
	return slices.ContainsFunc(writer.Writes, func(key string) bool { return slices.Contains(user.Reads, key) || slices.Contains(user.Writes, key) })
}

func TestBridgesLeaveNoConflictAcrossEngines(t *testing.T) {
	const tasks = 40
	for seed := range uint64(40) {
		random := rand.New(rand.NewPCG(seed, 0))
		names := 10 + random.IntN(60)
		some := func(most int) (keys []string) {
			for range random.IntN(most + 1) {
				keys = append(keys, strconv.Itoa(random.IntN(names)))
			}
			return keys
		}
		keys, owners, due := make([]Keys, tasks), make([]uint16, tasks), make([]bool, tasks)
		for task := range tasks {
			keys[task], owners[task], due[task] = Keys{Reads: some(4), Writes: some(2)}, uint16(random.IntN(6)), random.IntN(5) > 0
		}
		s := surveyOf(keys, owners, due)
		if s.bridges == nil {
			t.Fatalf("seed %d: no bridges were looked for", seed)
		}

		for task := range tasks {
			contested, meetsRest := false, false
			for other := range tasks {
				if owners[task]/2 != owners[other]/2 && (writesUsedKey(keys[task], keys[other]) || writesUsedKey(keys[other], keys[task])) {
					contested = true
					meetsRest = meetsRest || due[other] && !s.bridges[other]
				}
			}
			if s.contested[task] != contested {
				t.Fatalf("seed %d: task %d is contested: %t, want %t", seed, task, s.contested[task], contested)
			}
			// So the rest are free of conflicts, and no bridge could be spared.
			if want := due[task] && meetsRest; s.bridges[task] != want {
				t.Fatalf("seed %d: task %d is a bridge: %t, want %t", seed, task, s.bridges[task], want)
			}
		}
	}
}

func TestHubIsTheOnlyBridgeOfAStar(t *testing.T) {
	keys := []Keys{{Reads: []string{"a", "b", "c"}, Writes: []string{"hub"}}}
	for _, leaf := range keys[0].Reads {
		keys = append(keys, Keys{Reads: []string{"hub"}, Writes: []string{leaf}})
	}
	s := surveyOf(keys, []uint16{0, 2, 3, 4}, []bool{true, true, true, true})
	if !slices.Equal(s.bridges, []bool{true, false, false, false}) {
		t.Errorf("the bridges are %v", s.bridges)
	}
}

func TestLargeJobIsGatheredToo(t *testing.T) {
	const tasks = 30_000
	keys, owners := make([]Keys, tasks), make([]uint16, tasks)
	for task := range tasks {
		keys[task] = Keys{Reads: []string{strconv.Itoa(task - 1)}, Writes: []string{strconv.Itoa(task)}}
		owners[task] = uint16(task * 6 / tasks)
	}
	if s := surveyOf(keys, owners, slices.Repeat([]bool{true}, tasks)); s.bridges == nil {
		t.Error("the job would begin where it was placed, and take turns")
	}
}
