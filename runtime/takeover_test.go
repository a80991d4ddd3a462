package runtime

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

func TestAStandbyTakesOverFromALeaderThatGoes(t *testing.T) {
	faults := []struct {
		name          string
		local, global time.Duration // the most that the takeover may take
		inflict       func(*testing.T, *Cluster, *candidate)
	}{
		{"stop", 200 * time.Millisecond, 1500 * time.Millisecond, func(_ *testing.T, _ *Cluster, p *candidate) { p.stop() }},
		{"kill", time.Second, 2500 * time.Millisecond, func(t *testing.T, c *Cluster, p *candidate) {
			mustDrop(t, c, p.involves)
			p.stop()
		}},
		{"freeze", time.Second, 2500 * time.Millisecond, func(t *testing.T, c *Cluster, p *candidate) {
			stage(t, c, delay("the frozen leader's messages", 20*time.Second, p.involves))
		}},
		{"cut off from the nodes", 5 * time.Second, 5 * time.Second, func(t *testing.T, c *Cluster, p *candidate) {
			mustDrop(t, c, func(from, to transport.Addr, m transport.Message) bool {
				return to.Role == transport.RoleNode && p.involves(from, to, m)
			})
		}},
	}
	for _, fault := range faults {
		takeOver := func(limit time.Duration) func(*testing.T, *Cluster) {
			return func(t *testing.T, c *Cluster) {
				first := stand(t, c, 1, copier())
				old := first.nextLead(t)
				second := stand(t, c, 2, copier())
				second.wantNoLead(t)
				old.mustCommit(t, setting("copy/a", "first"))
				if job := onlyJob(t, c); job.Processes != 2 || job.State != JobRunning || !job.Follows {
					t.Errorf("the job is %+v", job)
				}

				began := time.Now()
				fault.inflict(t, c, first)
				lead := second.nextLead(t)
				took := time.Since(began)
				t.Logf("the takeover took %v", took)
				if took > limit {
					t.Errorf("the takeover took %v, want at most %v", took, limit)
				}
				if got := lead.get(t, lead.Began(), "copy/a"); got != "first" || lead.Fresh() {
					t.Errorf("the new leader finds %q, and Fresh is %v", got, lead.Fresh())
				}
				lead.mustCommit(t, setting("copy/a", "second"))
			}
		}
		t.Run(fault.name+"/local", func(t *testing.T) { onLocal(t, takeOver(fault.local)) })
		t.Run(fault.name+"/global", func(t *testing.T) { onGlobal(t, takeOver(fault.global)) })
	}
}

// blindfold keeps a leader from learning that it has been replaced: it loses its place in the group, and its views show no
// progress. Its transactions still get through.
func blindfold(t *testing.T, c *Cluster, p *candidate) {
	mustDrop(t, c, func(from, to transport.Addr, m transport.Message) bool {
		switch m.(type) {
		case *protocol.PlanRequest, *wire.Look:
			return p.involves(from, to, m)
		}
		return false
	})
}

func TestADeposedLeadersStepsNeverCommit(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		first := stand(t, c, 0, copier())
		old := first.nextLead(t)
		old.mustCommit(t, setting("copy/a", "in time"))
		second := stand(t, c, 1, copier())
		time.Sleep(time.Second)
		blindfold(t, c, first)
		lead := second.nextLead(t)
		if old.ctx.Err() != nil {
			t.Fatal("not staged: the old leader knows that it is deposed")
		}
		late := []*Pending{old.Commit(t.Context(), setting("copy/a", "late")), old.Commit(t.Context(), setting("copy/b", "late"))}
		for i, step := range late {
			if err := step.Wait(t.Context()); !errors.Is(err, ErrDeposed) || errors.Is(err, ErrInDoubt) {
				t.Errorf("late step %d gave %v", i, err)
			}
		}
		old.wantLost(t)

		netOf(c).SetFault(nil)
		first.wantNoLead(t)
		lead.mustCommit(t, setting("copy/c", "new"))
		wantValue(t, c, "copy/a", "in time")
		wantValue(t, c, "copy/b", "")
	})
}

func TestALeaderThatThawsCommitsNothingAndStandsBy(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		first := stand(t, c, 0, copier())
		old := first.nextLead(t)
		second := stand(t, c, 1, copier())
		time.Sleep(5 * time.Second)
		stage(t, c, delay("the frozen leader's messages", 6*time.Second, first.involves))
		late := old.Commit(t.Context(), setting("copy/a", "late"))
		lead := second.nextLead(t)
		netOf(c).SetFault(nil)
		if err := late.Wait(t.Context()); !errors.Is(err, ErrDeposed) {
			t.Errorf("the late step gave %v", err)
		}
		first.wantNoLead(t)
		lead.mustCommit(t, setting("copy/b", "new"))
		wantValue(t, c, "copy/a", "")
		second.leave(t)
		first.nextLead(t).mustCommit(t, setting("copy/a", "again"))
	})
}

func TestTheStepsThatCommitAreAPrefix(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		p := stand(t, c, 1, copier())
		lead := p.nextLead(t)
		const steps, failing = 40, 25
		givenUp, giveUp := context.WithCancel(t.Context())
		giveUp()
		began := time.Now()
		var sent []*Pending
		for i := range steps {
			ctx := t.Context()
			if i == failing {
				ctx = givenUp
			}
			sent = append(sent, lead.Commit(ctx, setting(fmt.Sprint("copy/", i), "set")))
		}
		for i, step := range sent {
			err := step.Wait(t.Context())
			if i < failing && err != nil || i == failing && !errors.Is(err, context.Canceled) || i > failing && !errors.Is(err, ErrDeposed) {
				t.Errorf("step %d gave %v", i, err)
			}
		}
		if took := time.Since(began); took > time.Second {
			t.Errorf("the steps took %v, so they waited for each other", took)
		}
		lead.wantLost(t)
		next := p.nextLead(t)
		if n := countPresent(t, c, "copy/"); n != failing || next.get(t, lead.Committed(), fmt.Sprint("copy/", failing-1)) != "set" {
			t.Errorf("%d steps committed, want the first %d", n, failing)
		}
	})
}

func TestAFollowerOutwaitsItsServers(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		servers := labOf(c)
		mustDo(t, servers.KillCoordinator())
		waits := make(chan Wait, 8)
		f := copier()
		f.OnWait = func(w Wait) { waits <- w }
		p := stand(t, c, 1, f)
		p.wantNoLead(t)
		if len(waits) == 0 || !(<-waits).Coordinator {
			t.Error("OnWait has not heard of the coordinator")
		}
		mustDo(t, servers.StartCoordinator())
		old := p.nextLead(t)
		old.mustCommit(t, setting("copy/a", "before"))

		mustDo(t, servers.KillCoordinator())
		for node := range 3 {
			mustDo(t, servers.KillNode(node))
		}
		if err := old.Commit(t.Context(), setting("copy/a", "during")).Wait(t.Context()); err == nil {
			t.Error("a step committed without servers")
		}
		old.wantLost(t)
		time.Sleep(time.Minute)
		for node := range 3 {
			mustDo(t, servers.StartNode(node))
		}
		mustDo(t, servers.StartCoordinator())
		lead := p.nextLead(t)
		if got := lead.get(t, lead.Began(), "copy/a"); got != "before" || lead.Fresh() {
			t.Errorf("the next lead finds %q, and Fresh is %v", got, lead.Fresh())
		}
		lead.mustCommit(t, setting("copy/a", "after"))
	})
}

func TestAFollowerCarriesOnThroughRestores(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		archive := c.Store().Archive()
		defer archive.Close()
		beforeTheJob := setKey(t, c, "source/a", "1")
		p := stand(t, c, 1, copier())
		lead := p.nextLead(t)
		lead.mustCommit(t, setting("copy/a", "1"))
		afterOneStep := lead.Committed()
		lead.mustCommit(t, setting("copy/a", "2"))

		must(c.Restore(t.Context(), must(archive.At(t.Context(), afterOneStep))))
		lead.wantLost(t)
		lead = p.nextLead(t)
		if got := lead.get(t, lead.Began(), "copy/a"); got != "1" || lead.Fresh() {
			t.Errorf("after a restore the lead finds %q, and Fresh is %v", got, lead.Fresh())
		}

		must(c.Restore(t.Context(), must(archive.At(t.Context(), beforeTheJob))))
		lead.wantLost(t)
		lead = p.nextLead(t)
		if got := lead.get(t, lead.Began(), "copy/a"); got != "" || !lead.Fresh() {
			t.Errorf("after a restore to before the job the lead finds %q, and Fresh is %v", got, lead.Fresh())
		}
		lead.mustCommit(t, setting("copy/a", "3"))
	})
}

func TestAStepAfterARestoreToItsOwnTermDoesNotCommit(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		archive := c.Store().Archive()
		defer archive.Close()
		p := stand(t, c, 0, copier())
		lead := p.nextLead(t)
		lead.mustCommit(t, setting("copy/a", "1"))
		target := must(archive.At(t.Context(), lead.Committed()))
		lead.mustCommit(t, setting("copy/a", "2"))
		blindfold(t, c, p)
		must(c.Restore(t.Context(), target))
		if lead.ctx.Err() != nil {
			t.Fatal("not staged: the leader knows of the restore")
		}
		if err := lead.Commit(t.Context(), setting("copy/a", "3")).Wait(t.Context()); !errors.Is(err, ErrDeposed) {
			t.Errorf("the step gave %v", err)
		}
		time.Sleep(time.Second)
		wantValue(t, c, "copy/a", "1")
	})
}

func TestAFollowerIsDeletedOnlyWithoutItsProcesses(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		setKey(t, c, "source/a", "1")
		p := stand(t, c, 0, copier())
		p.nextLead(t).mustCommit(t, setting("copy/a", "1"))
		if _, err := c.DeleteJob(t.Context(), "copier"); !errors.Is(err, ErrJobRunning) {
			t.Errorf("deleting it while it runs gave %v", err)
		}
		p.wantNoLead(t)
		p.leave(t)
		if job := onlyJob(t, c); job.State != JobStopped || job.Processes != 0 {
			t.Errorf("the job is %+v", job)
		}
		if keys, err := c.DeleteJob(t.Context(), "copier"); keys != 1 || err != nil {
			t.Errorf("deleting it gave %d, %v", keys, err)
		}
		wantValue(t, c, "source/a", "1")
		if !stand(t, c, 0, copier()).nextLead(t).Fresh() {
			t.Error("the next job of that name is not Fresh")
		}
	})
}

func TestAFollowerThatWasDeletedOutOfTouchStaysDeleted(t *testing.T) {
	for _, retaken := range []bool{false, true} {
		t.Run(fmt.Sprint("retaken=", retaken), func(t *testing.T) {
			onLocal(t, func(t *testing.T, c *Cluster) {
				p := stand(t, c, 0, copier())
				lead := p.nextLead(t)
				lead.mustCommit(t, setting("copy/a", "1"))
				mustDrop(t, c, p.involves)
				late := lead.Commit(t.Context(), setting("copy/b", "late"))
				time.Sleep(4 * time.Second)
				must(c.DeleteJob(t.Context(), "copier"))
				if retaken {
					other := stand(t, c, 1, copier())
					other.nextLead(t)
					other.leave(t)
				}
				netOf(c).SetFault(nil)
				p.wantEnd(t, ErrNoJob)
				if err := late.Wait(t.Context()); err == nil || countPresent(t, c, "copy/") != 0 {
					t.Errorf("the late step gave %v, or the job has keys", err)
				}
			})
		})
	}
}

func TestAFollowerThatWasReplacedOutOfTouchEnds(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		p := stand(t, c, 0, copier())
		p.nextLead(t)
		mustDrop(t, c, p.involves)
		time.Sleep(4 * time.Second)
		f := copier()
		f.Input, f.Resume = "v2", false
		lead := stand(t, c, 1, f).nextLead(t)
		netOf(c).SetFault(nil)
		p.wantEnd(t, ErrOtherJob)
		lead.mustCommit(t, Step{})
	})
}
