package runtime

import (
	"fmt"
	"testing"
)

// Each task counts the keys that those before it wrote. Their writes are still in the client's hands when it lists the range.
func TestReviewScanSeesItsOwnClientsEarlierWrites(t *testing.T) {
	for name, options := range map[string]Options{"selective": {Clients: 1}, "off": {Clients: 1, Rollback: Off}} {
		t.Run(name, func(t *testing.T) {
			onGlobal(t, func(t *testing.T, c *Cluster) {
				const tasks = 20
				s := mustRun(t, c, Job{Tasks: tasks, Options: options, Run: func(tx *Tx, _ int) error {
					n := 0
					for _, err := range tx.Scan("row/") {
						if n++; err != nil {
							return err
						}
					}
					putInt(tx, fmt.Sprintf("row/%02d", n), n)
					return nil
				}})
				if rows := countPresent(t, c, "row/"); rows != tasks || s.Attempts != tasks {
					t.Errorf("%d rows, and %+v", rows, s)
				}
			})
		})
	}
}
