package main

import (
	"sync/atomic"

	"github.com/mulligan-kv/mulligan/apps/graph"
)

// A placement is a partition that notes how many clients the job turned out to have.
type placement struct {
	partition *graph.Partition
	clients   atomic.Int64
}

func (p *placement) place(vertex, clients int) int {
	p.clients.Store(int64(clients))
	return p.partition.Place(vertex, clients)
}

// cut returns nil for a job without a graph.
func (p *placement) cut() *graph.Cut {
	if p.partition == nil {
		return nil
	}
	return new(p.partition.Cut(max(int(p.clients.Load()), 1)))
}
