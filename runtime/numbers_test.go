package runtime

import (
	"errors"
	"strconv"
	"testing"

	"github.com/mulligan-kv/mulligan/monitor"
)

func TestRefusalTellsNanosecondsApart(t *testing.T) {
	const deadline int64 = 1_700_000_000_000_000_001
	if float64(deadline-1) != float64(deadline+1) {
		t.Fatal("a float64 tells these times apart, so they test nothing")
	}
	onGlobal(t, func(t *testing.T, c *Cluster) {
		mustDo(t, c.Configure(TxOptions{Predicates: []monitor.Predicate{
			monitor.Never("after", monitor.CompareInt("after", monitor.OpGreater, deadline)),
			monitor.Never("from", monitor.CompareInt("from", monitor.OpAtLeast, deadline)),
		}}))
		for _, step := range []struct {
			key     string
			at      int64
			refused bool
		}{
			{"after", deadline, false},
			{"after", deadline + 1, true},
			{"from", deadline - 1, false},
			{"from", deadline, true},
		} {
			err := c.Do(t.Context(), func(tx *Tx) error {
				Table[int64]{}.Put(tx, step.key, step.at)
				return nil
			})
			e, broke := errors.AsType[*PredicateError](err)
			switch {
			case !step.refused:
				mustDo(t, err)
			case !broke || !e.Refused || e.Violation.Predicate != step.key:
				t.Errorf("%s = %d: got %v, want a refusal", step.key, step.at, err)
			}
		}
		wantValue(t, c, "after", strconv.FormatInt(deadline, 10))
		wantValue(t, c, "from", strconv.FormatInt(deadline-1, 10))
	})
}
