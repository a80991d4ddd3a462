package jobs

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/kv"
)

// A Placement has each task's client, and each client's region.
type Placement struct {
	Owners, Regions []int

	keys   func(task int) Keys
	fabric *quorum.Fabric
}

// NearReplicas moves each task in owners that lacks a near replica of some key to the least busy client that has them all.
func (p *Placement) NearReplicas(owners []int) {
	ring := p.fabric.Ring()
	if p.keys == nil || p.fabric.Replicas == ring.Nodes() {
		return
	}
	nodesIn, load := map[int]quorum.Set{}, make([]int, len(p.Regions))
	for node := range ring.Everyone().All() {
		nodesIn[p.fabric.RegionOf(node)] |= quorum.Only(node)
	}
	for _, owner := range owners {
		load[owner]++
	}
	var replicas []quorum.Set // the distinct sets that one task's keys are on
	near := func(client int) bool {
		return !slices.ContainsFunc(replicas, func(s quorum.Set) bool { return s&nodesIn[p.Regions[client]] == 0 })
	}
	for task, owner := range owners {
		keys := p.keys(task)
		replicas = replicas[:0]
		for _, key := range slices.Concat(keys.Reads, keys.Writes) {
			if s := ring.Replicas(key, p.fabric.Replicas); !slices.Contains(replicas, s) {
				replicas = append(replicas, s)
			}
		}
		if near(owner) {
			continue
		}
		best := owner
		for client := range p.Regions {
			if (best == owner || load[client] < load[best]) && near(client) {
				best = client
			}
		}
		load[owner]--
		load[best]++
		owners[task] = best
	}
}

// place gives each task its client, and notes which are due at the start.
func (r *run) place() error {
	clients := len(r.plan.Regions)
	p := &Placement{Owners: make([]int, r.Tasks), Regions: slices.Clone(r.plan.Regions), keys: r.Keys, fabric: r.host.Fabric}
	for task := range p.Owners {
		if p.Owners[task] = task * clients / r.Tasks; r.Place != nil {
			p.Owners[task] = r.Place(task, clients)
		}
	}
	if err := p.check(r.Tasks, clients); err != nil {
		return err
	}
	if r.Arrange != nil {
		r.Arrange(p)
	} else if r.Place == nil {
		p.NearReplicas(p.Owners)
	}
	if err := p.check(r.Tasks, clients); err != nil {
		return err
	}
	r.owners, r.due = make([]uint16, r.Tasks), make([]bool, r.Tasks)
	for task, client := range p.Owners {
		r.owners[task], r.due[task] = uint16(client), r.First == nil
	}
	r.plan.Join.Placed = digestOwners(r.owners)
	for _, task := range r.First {
		r.due[task] = true
	}
	return nil
}

func digestOwners(owners []uint16) uint64 {
	digest := xxhash.New()
	_ = binary.Write(digest, binary.LittleEndian, owners) // it never fails
	return digest.Sum64()
}

func (p *Placement) check(tasks, clients int) error {
	if len(p.Owners) != tasks {
		return fmt.Errorf("%w: %d tasks are placed, and the job has %d", kv.ErrConfig, len(p.Owners), tasks)
	}
	for task, client := range p.Owners {
		if client < 0 || client >= clients {
			return fmt.Errorf("%w: task %d is placed on client %d of %d", kv.ErrConfig, task, client, clients)
		}
	}
	return nil
}
