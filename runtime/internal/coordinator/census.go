package coordinator

import (
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
)

// census returns the coordinator's standing, with the number of processes of each named job.
func (c *coordinator) census(now time.Time) *wire.Standing {
	s := c.standing(now)
	s.Processes = map[string]int{}
	for _, m := range c.clients {
		if m.Job != "" && !m.Service && m.Generation == 0 { // without a group, a job has one process
			s.Processes[m.Job] = 1
		}
	}
	for job, w := range c.groups {
		s.Processes[job] = len(w.processes)
	}
	return s
}
