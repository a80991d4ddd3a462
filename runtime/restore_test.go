package runtime

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// tallied returns a named job for one client, whose task i leaves the counter at i+1.
func tallied(tasks int, stamps *[]hlc.Stamp) Job {
	return Job{Name: "tallied", Tasks: tasks,
		Run: func(tx *Tx, task int) error {
			putInt(tx, fmt.Sprint("k", task), task)
			return increment(tx)
		},
		Options: Options{Clients: 1, OnEvent: func(e Event) {
			if e.Kind == Committed {
				*stamps = append(*stamps, e.Stamp)
			}
		}},
	}
}

func TestRestoreTakesBackDataAndProgress(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		var stamps []hlc.Stamp
		job := tallied(10, &stamps)
		mustRun(t, c, job)
		archive := c.Store().Archive()
		defer archive.Close()

		done := must(c.Restore(t.Context(), must(archive.At(t.Context(), stamps[3]))))
		if done.Keys != 7 {
			t.Errorf("%d keys changed, want the counter and six others", done.Keys)
		}
		wantValue(t, c, "n", "4")
		wantValue(t, c, "k4", "")

		job.Resume = true
		if summary := mustRun(t, c, job); summary.Earlier != 4 || summary.Tasks != 6 {
			t.Errorf("resumed: %+v", summary)
		}
		wantValue(t, c, "n", "10")
		job.Input = "another"
		if _, err := c.Run(t.Context(), job); !errors.Is(err, ErrOtherJob) {
			t.Errorf("resumed with other input: got %v", err)
		}

		// What a restore replaced can be restored in turn.
		mustRun(t, c, counter(5))
		must(c.Restore(t.Context(), must(archive.Named(t.Context(), done.Replaced))))
		wantValue(t, c, "n", "10")
	})
}

func TestRestoreToThePresentChangesNothing(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		mustRun(t, c, counter(3))
		archive := c.Store().Archive()
		defer archive.Close()
		if done, err := c.Restore(t.Context(), must(archive.Latest(t.Context()))); err != nil || done.Keys != 0 {
			t.Errorf("got %+v, %v", done, err)
		}
		wantValue(t, c, "n", "3")
	})
}

func TestRestoreKeepsConcurrentVersions(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		write := func(value string) {
			client := must(c.Store().Client(kv.ClientConfig{W: 3}))
			if err := errors.Join(client.Write(t.Context(), kv.Write{Key: "n", Value: []byte(value)}), client.Close()); err != nil {
				t.Fatal(err)
			}
		}
		write("1")
		write("2")
		archive := c.Store().Archive()
		defer archive.Close()
		before := must(archive.Latest(t.Context()))
		mustRun(t, c, counter(1))
		must(c.Restore(t.Context(), before))

		var values []string
		for item, err := range must(archive.Latest(t.Context())).Scan(t.Context(), "") {
			for _, v := range must(item, err).Versions {
				values = append(values, string(v.Value))
			}
		}
		if !slices.Equal(values, []string{"2", "1"}) {
			t.Errorf("versions %v", values)
		}
	})
}

func TestRestoreFencesOffARunningJob(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		mustRun(t, c, counter(3))
		archive := c.Store().Archive()
		defer archive.Close()
		target := must(archive.Latest(t.Context()))

		job, ended := counter(1), make(chan error)
		job.Repeat = time.Hour
		go func() {
			_, err := c.Run(t.Context(), job)
			ended <- err
		}()
		time.Sleep(time.Second)
		must(c.Restore(t.Context(), target))
		if err := <-ended; !errors.Is(err, ErrRestored) {
			t.Errorf("the job ended with %v", err)
		}
		wantValue(t, c, "n", "3")
	})
}

func TestRestoreAsksEveryNodeFirst(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		var stamps []hlc.Stamp
		mustRun(t, c, tallied(3, &stamps))
		archive := c.Store().Archive()
		defer archive.Close()
		target := must(archive.At(t.Context(), stamps[0]))
		drop(c, func(_, to transport.Addr, _ transport.Message) bool { return to == transport.Node(2) })
		if _, err := c.Restore(t.Context(), target); !errors.Is(err, kv.ErrUnavailable) {
			t.Errorf("got %v", err)
		}
		drop(c, func(transport.Addr, transport.Addr, transport.Message) bool { return false })
		if wantValue(t, c, "n", "3"); slices.ContainsFunc(rollbacksOf(t, c), func(r Rollback) bool { return r.Predicate == "restore" }) {
			t.Error("clients were fenced off")
		}
	})
}

func TestRestoreDoesNotPushItsTargetOutOfTheWindow(t *testing.T) {
	long(t)
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{Store: kv.Config{Network: kv.Global(), Window: 3 * time.Second}})
		archive := c.Store().Archive()
		defer archive.Close()
		fill := func(letter string) {
			mustRun(t, c, Job{Name: letter, Tasks: 24, Run: func(tx *Tx, task int) error {
				tx.Put(fmt.Sprint(task), []byte(strings.Repeat(letter, 200_000)))
				return nil
			}})
		}
		fill("a")
		target := must(archive.Latest(t.Context()))
		fill("b")
		time.Sleep(10 * time.Second)
		if done, err := c.Restore(t.Context(), target); err != nil || done.Keys != 24 {
			t.Errorf("%+v, %v", done, err)
		}
	})
}

// Node 4 is cut off from the coordinator alone. It answers the archive, with a horizon that is a moment old.
func TestAbsentNodeHoldsNoSnapshotBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{Store: kv.Config{Nodes: 5, Replicas: 3, Network: kv.Regional()}})
		archive := c.Store().Archive()
		defer archive.Close()
		key := "k"
		for i := 0; storeOf(c).Fabric().Ring().Replicas(key, 3).Has(4); i++ {
			key = fmt.Sprint("k", i)
		}
		setting := func(n int) Job { return one(func(tx *Tx) error { putInt(tx, key, n); return nil }) }
		mustRun(t, c, setting(1))
		target := must(archive.Latest(t.Context()))
		drop(c, func(from, to transport.Addr, _ transport.Message) bool {
			return from == transport.Coordinator && to == transport.Node(4)
		})
		mustRun(t, c, setting(2))
		wantAbsent(t, c, 4)

		for item, err := range must(archive.Latest(t.Context())).Scan(t.Context(), key) {
			if err != nil || string(item.Value) != "2" {
				t.Errorf("the latest snapshot has %s, %v", item.Value, err)
			}
		}
		if _, err := c.Restore(t.Context(), target); !errors.Is(err, kv.ErrUnavailable) {
			t.Errorf("Restore returned %v", err)
		}
		wantValue(t, c, key, "2")
	})
}

// A majority has a plain write from a clock that is fast, but the restorer's nearest node lacks it.
func TestRestoreTakesBackAPlainWriteFromAFastClock(t *testing.T) {
	withKeeper(t, 3, func(t *testing.T, k keeper) {
		target := k.latest()
		k.set("new")
		skewRegion1(k.Cluster, 8*time.Second)
		putPastNode0(t, k.Cluster, "k0", "plain")
		wantStampAhead(t, k.Cluster, 2, "k0")
		if near := must(plainClient(t, k.Cluster, kv.ClientConfig{R: 1}).Get(t.Context(), "k0")); string(near.Value) != "new" {
			t.Errorf("not staged: node 0 has %q", near.Value)
		}
		stage(t, k.Cluster, offersToNode0)

		must(k.Restore(t.Context(), target))
		k.expect(k.latest(), "old")
	})
}

// The write comes after the snapshot was kept, with a stamp from before its moment.
func TestRestoreGivesWhatTheNamedSnapshotHolds(t *testing.T) {
	withKeeper(t, 3, func(t *testing.T, k keeper) {
		k.keep("good", k.latest())
		skewRegion1(k.Cluster, -5*time.Second)
		mustDo(t, plainClient(t, k.Cluster, kv.ClientConfig{Region: 1, W: 3}).Put(t.Context(), "stray", []byte("plain")))
		stray := must(plainClient(t, k.Cluster, kv.ClientConfig{}).Get(t.Context(), "stray"))
		if stray.Versions[0].Stamp.After(k.named("good").At()) {
			t.Error("not staged: the write is stamped after the snapshot's moment")
		}
		k.expect(k.named("good"), "old")

		must(k.Restore(t.Context(), k.named("good")))
		k.expect(k.latest(), "old")
	})
}

// wantStampAhead checks that the replica in region has a version of key whose stamp is still in the future.
func wantStampAhead(t *testing.T, c *Cluster, region int, key string) {
	t.Helper()
	item := must(plainClient(t, c, kv.ClientConfig{Region: region, R: 1}).Get(t.Context(), key))
	if stamp := item.Versions.Newest().Stamp; !stamp.Time.Wall().After(time.Now()) {
		t.Errorf("not staged: the stamp of %s is %v, which has passed", key, stamp)
	}
}

// skewRegion1 puts the clocks of that region's clients wrong.
func skewRegion1(c *Cluster, by time.Duration) {
	netOf(c).SetClocks(func(a transport.Addr) time.Duration {
		if clientIn(1, a) {
			return by
		}
		return 0
	})
}

func TestMomentOfARestoredWriteHasAllOfTheRestore(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		ctx, archive := t.Context(), c.Store().Archive()
		defer archive.Close()
		first, second := plainClient(t, c, kv.ClientConfig{W: 3}), plainClient(t, c, kv.ClientConfig{W: 3})
		mustDo(t, first.Write(ctx, kv.Write{Key: "lone", Value: []byte("1")}, kv.Write{Key: "rivals", Value: []byte("1")}))
		mustDo(t, second.Write(ctx, kv.Write{Key: "rivals", Value: []byte("2")}))
		target := must(archive.Latest(ctx))
		mustDo(t, errors.Join(first.Put(ctx, "lone", []byte("3")), first.Put(ctx, "rivals", []byte("3"))))
		must(c.Restore(ctx, target))
		history := must(archive.History(ctx, "lone"))
		for change, err := range target.Diff(ctx, must(archive.At(ctx, history[len(history)-1].Stamp)), "") {
			t.Errorf("%s is %q (%v)", change.Key, change.To.Value, err)
		}
	})
}
