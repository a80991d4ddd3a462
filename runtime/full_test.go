package runtime

import (
	"errors"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/internal/base/datadir"
	"github.com/mulligan-kv/mulligan/kv"
)

func TestNodeWithAFullDiskIsLeftOutUntilItHasRoom(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		nodes := storeOf(c)
		mustRun(t, c, counter(5))
		free := datadir.Fill(nodes.Dir().Node(1))
		defer free()
		mustRun(t, c, counter(5))
		wantAbsent(t, c, 1)
		_ = nodes.KillNode(1) // it may tell of the disk
		if err := nodes.StartNode(1); !errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("starting with no room gave %v", err)
		}
		free()
		mustDo(t, nodes.StartNode(1))
		time.Sleep(10 * time.Second)
		mustRun(t, c, counter(5))
		archive := c.Store().Archive()
		defer archive.Close()
		must(must(archive.Latest(t.Context())).Verify(t.Context()))
		wantValue(t, c, "n", "15")
	})
}

func TestJobFailsWhenEmbeddedDisksAreFull(t *testing.T) {
	for name, full := range map[string]func(*datadir.Dir) []string{
		"nodes":   func(d *datadir.Dir) []string { return []string{d.Node(0), d.Node(2)} },
		"journal": func(d *datadir.Dir) []string { return []string{d.Journal()} },
	} {
		synctest.Test(t, func(t *testing.T) {
			cfg := Config{Store: kv.Config{Dir: t.TempDir(), NoSync: true}}
			c := must(Start(cfg))
			mustRun(t, c, counter(5))
			var frees []func()
			for _, dir := range full(storeOf(c).Dir()) {
				frees = append(frees, datadir.Fill(dir))
			}
			_, err := c.Run(t.Context(), counter(5))
			if closeErr := c.Close(); !errors.Is(err, syscall.ENOSPC) || !errors.Is(closeErr, syscall.ENOSPC) {
				t.Errorf("with no room for the %s, the job gave %v, and closing %v", name, err, closeErr)
			}
			for _, free := range frees {
				free()
			}
			wantValue(t, start(t, cfg), "n", "5")
		})
	}
}

func TestRunOutwaitsANodeWhoseDiskIsFull(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{Store: kv.Config{Nodes: 1, Network: kv.Regional()}})
		storeOf(c).OnBreakdown(func(error) {}) // as with servers, somebody will start it again
		free := datadir.Fill(storeOf(c).Dir().Node(0))
		defer free()
		job := counter(3)
		job.Name = "count"
		ended := launch(t.Context(), c, job)
		time.Sleep(2 * time.Second)
		wantRunning(t, ended)
		_ = storeOf(c).KillNode(0) // it has failed already
		free()
		mustDo(t, storeOf(c).StartNode(0))
		mustDo(t, (<-ended).err)
		wantValue(t, c, "n", "3")
	})
}
