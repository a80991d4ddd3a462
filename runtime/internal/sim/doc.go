// Package sim holds the whole-system tests. Each runs the real cluster in virtual
// time, with its shape, workload and faults picked by one seed, and gives the
// history to one checker for each promise.
// docs/architecture.md has the commands.
//
// A seed fixes the scenario, but not how Go schedules goroutines within one instant
// of virtual time, so a failure may take a few runs to show again. Its history is
// saved for that reason.
package sim
