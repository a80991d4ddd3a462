package graph

import (
	"slices"

	"github.com/mulligan-kv/mulligan/runtime"
)

// Under returns g with a place of its own in the store, so that one program can run on several graphs. A job on it
// is called name, and its keys begin with name and a slash. Its results are read with the same graph.
func (g *Graph) Under(name string) *Graph {
	placed := *g
	placed.under = name
	return &placed
}

// Prefix returns what a program's prefix becomes in the keys of g.
func (g *Graph) Prefix(prefix string) string {
	if g.under == "" {
		return prefix
	}
	return g.under + "/" + prefix
}

// NewJob returns a job on g that has only its Name, Input and Prefixes, given those of its program.
func (g *Graph) NewJob(program string, prefixes ...string) runtime.Job {
	job := runtime.Job{Name: program, Input: g.Digest()}
	if g.under != "" {
		job.Name, job.Input = g.under, program+" on "+job.Input
	}
	for _, prefix := range prefixes {
		job.Prefixes = append(job.Prefixes, g.Prefix(prefix))
	}
	job.Prefixes = slices.DeleteFunc(job.Prefixes, func(prefix string) bool { return prefix == "" }) // which would claim the whole store
	return job
}
