package weather

import (
	"fmt"
	"math"

	"github.com/mulligan-kv/mulligan/kv"
)

// A kind says which requests a task makes.
type kind uint8

const (
	update    kind = iota // one batched read, then one write
	readOnly              // the same read, and no write
	writeOnly             // one write, to the vertex's sensor
)

const maxTasksPerVertex = 100

// mix returns the fewest tasks whose requests have putRatio as their share of writes.
// The updates are spread evenly, so that a run cut short keeps close to the ratio.
func mix(putRatio float64) ([]kind, error) {
	if !(putRatio >= 0 && putRatio <= 1) { // so as to refuse NaN
		return nil, fmt.Errorf("%w: the put ratio must be from 0 to 1, not %v", kv.ErrConfig, putRatio)
	}
	// Every task makes the commoner request, and only updates make the rarer one.
	filler, updating := readOnly, putRatio/(1-putRatio)
	if putRatio > 0.5 {
		filler, updating = writeOnly, (1-putRatio)/putRatio
	}
	for tasks := 1; tasks <= maxTasksPerVertex; tasks++ {
		const rounding = 1e-9
		updates := updating * float64(tasks)
		if whole := math.Round(updates); math.Abs(updates-whole) <= rounding*updates {
			return spread(int(whole), tasks, filler), nil
		}
	}
	return nil, fmt.Errorf("%w: a put ratio of %v needs more than %d tasks a vertex; round it to two decimal places",
		kv.ErrConfig, putRatio, maxTasksPerVertex)
}

func spread(updates, tasks int, filler kind) []kind {
	round := make([]kind, tasks)
	for i := range round {
		round[i] = filler
		if i*updates%tasks < updates {
			round[i] = update
		}
	}
	return round
}
