package runtime

import (
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
)

// A kv client whose clock is 5 s ahead writes a key on every replica. A second later the key is set without being read.
func TestReviewBlindWriteLosesToAnEarlierPlainOne(t *testing.T) {
	set := func(tx *Tx) error {
		putInt(tx, "n", 2)
		return nil
	}
	for _, how := range []string{"job", "do"} {
		t.Run(how, func(t *testing.T) {
			onGlobal(t, func(t *testing.T, c *Cluster) {
				mustDo(t, c.Sites()[0].Do(t.Context(), increment)) // the service has started
				skewRegion1(c, 5*time.Second)
				mustDo(t, plainClient(t, c, kv.ClientConfig{Region: 1, W: 3}).Put(t.Context(), "n", []byte("1000")))
				time.Sleep(time.Second)
				if how == "do" {
					mustDo(t, c.Sites()[0].Do(t.Context(), set))
				} else {
					job := one(set)
					job.Clients = 1
					mustRun(t, c, job)
				}
				if n, err := Call(t.Context(), c.Sites()[0], getInt); n != 2 || err != nil {
					t.Errorf("after n = 2 had committed, Do read %d, %v", n, err)
				}
			})
		})
	}
}
