// Package sim holds the whole-system tests. Each runs the real cluster in virtual
// time, with its shape, workload and faults picked by one seed, and gives the
// history to the checkers of package check.
//
//	go test ./internal/sim -run Simulation -seeds 2000   # a long soak
//	go test ./internal/sim -run Simulation -seed 1234    # one seed again
//
// A seed fixes the scenario, but not how Go schedules goroutines within one instant
// of virtual time, so a failure may take a few runs to show again. Its history is
// saved for that reason.
package sim
