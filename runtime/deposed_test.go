package runtime

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// All that a deposed coordinator can still say is what it had journaled. Here two are deposed in turn, so that their words
// include dismissals. Every word arrives again, while the job is at work under the third.
func TestWordsOfAnEarlierCoordinatorChangeNothing(t *testing.T) {
	const (
		firstRestart, secondRestart = 1.0, 2.0 // by the script
		echo                        = 2.5      // seconds, after which each word comes again
	)
	onGlobal(t, func(t *testing.T, c *Cluster) {
		clock, lab := newScript(), labOf(c)
		var (
			mu     sync.Mutex
			echoed = map[transport.Kind][]transport.Addr{} // the receivers
			active = map[transport.Addr]bool{}             // has sent something since the last word came again
			epochs = map[transport.Addr][]wire.Epoch{}     // that each node has said it is in, in order
		)
		netOf(c).SetFault(func(from, to transport.Addr, m transport.Message) []time.Duration {
			mu.Lock()
			defer mu.Unlock()
			active[from] = !clock.between(0, secondRestart+echo)
			if progress, ok := m.(*wire.Progress); ok {
				epochs[from] = append(epochs[from], progress.Epoch)
			}
			if from == transport.Coordinator && m.Kind() != wire.KindReply && clock.between(0, secondRestart) {
				echoed[m.Kind()] = append(echoed[m.Kind()], to)
				return []time.Duration{0, time.Duration(echo * float64(time.Second))}
			}
			return []time.Duration{0}
		})
		// The job has no name, so its clients keep their addresses from one epoch to the next.
		job := Job{Tasks: 150, Options: Options{Clients: 3}, Run: func(tx *Tx, task int) (err error) {
			if task%50 == 0 { // the clients' first tasks conflict, so some early verdicts tell of rollbacks
				err = increment(tx)
			}
			time.Sleep(100 * time.Millisecond)
			tx.Add("sum", 1)
			return err
		}}
		var lastUndone time.Duration
		job.OnEvent = func(e Event) {
			mu.Lock()
			defer mu.Unlock()
			if e.Kind == Undone {
				lastUndone = time.Since(clock.began)
			}
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		ended := launch(ctx, c, job)
		for _, second := range []float64{firstRestart, secondRestart} {
			clock.until(second)
			mustDo(t, errors.Join(lab.KillCoordinator(), lab.StartCoordinator()))
		}
		clock.until(secondRestart + echo + 0.2) // the last word has arrived
		wantRunning(t, ended)

		if e := <-ended; e.err != nil || e.Tasks != job.Tasks {
			t.Errorf("the job ended with %+v", e)
		}
		wantValue(t, c, "n", "3")
		wantValue(t, c, "sum", "150")
		wantRollbackFor(t, c, "fresh-reads")
		if causes := endsOfEpochs(t, c); !slices.Equal(causes, []string{"coordinator-restarted", "coordinator-restarted"}) {
			t.Errorf("epochs ended for %q, want only the two restarts", causes)
		}

		mu.Lock()
		defer mu.Unlock()
		for _, kind := range []transport.Kind{wire.KindDecision, wire.KindWelcome, wire.KindVerdict, wire.KindDismissal} {
			if !slices.ContainsFunc(echoed[kind], func(to transport.Addr) bool { return active[to] }) {
				t.Errorf("not staged: no message of kind %d came again to a receiver that was still at work", kind)
			}
		}
		if lastUndone.Seconds() > echo {
			t.Errorf("an attempt was undone after %v, when the restarts were over", lastUndone)
		}
		for node := range c.Store().Nodes() {
			said := slices.Compact(epochs[transport.Node(node)])
			if len(said) < 3 || !slices.IsSorted(said) {
				t.Errorf("node %d was to follow three coordinators and never go back, and was in the epochs %v", node, said[:min(len(said), 10)])
			}
		}
	})
}
