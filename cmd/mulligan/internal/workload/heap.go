package workload

import "os"

// ballast is never read or written, so the system gives it no memory. The garbage collector counts it as live all the same.
var ballast []byte //nolint:unused // being held is its whole use

// CollectLessOften has the garbage collector treat the heap as 32 MiB larger than it is, unless the user has tuned the collector.
//
// Go collects whenever the heap has doubled, from 4 MiB on. A busy process with little live data would so collect dozens of times a
// second. This costs at most 32 MiB more garbage, and changes next to nothing for a large heap, where a higher GOGC would multiply it.
func CollectLessOften() {
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		ballast = make([]byte, 32<<20)
	}
}
