package main

import (
	"fmt"
	"strings"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/internal/text"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A placement is a partition that notes where the job's clients turned out to be.
type placement struct {
	partition *graph.Partition
	regions   []int
}

func (p *placement) arrange(placed *runtime.Placement) {
	p.regions = placed.Regions
	p.partition.Arrange(placed)
}

// cut returns nil for a job without a graph, or one that never began.
func (p *placement) cut() *graph.Cut {
	if p.regions == nil {
		return nil
	}
	return new(p.partition.CutAcross(p.regions))
}

func describeWait(w runtime.Wait) string {
	line := fmt.Sprintf("waiting for %d more of %d processes; joined: %s", w.Missing, w.Missing+len(w.Joined), strings.Join(w.Joined, ", "))
	if len(w.Vacant) > 0 {
		line += "; none yet in " + strings.Join(w.Vacant, ", ")
	}
	return text.Printable(line)
}
