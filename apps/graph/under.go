package graph

import (
	"slices"

	"github.com/mulligan-kv/mulligan/runtime"
)

// Under returns g with a name, so that one program can run on several graphs in one store. A job on the result is
// called name, and its keys begin with name and a slash. Pass the same named graph when you read the job's values.
func (g *Graph) Under(name string) *Graph {
	placed := *g
	placed.under = name
	return &placed
}

// Prefix returns a program's key prefix with g's name in front, if g has one from [Graph.Under]. A [Program] calls it
// for you.
func (g *Graph) Prefix(prefix string) string {
	if g.under == "" {
		return prefix
	}
	return g.under + "/" + prefix
}

// NewJob returns a job on g with only its Name, Input and Prefixes filled in. It is for jobs on a graph that are not a
// [Program].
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
