package runtime

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
)

// This file has the means to test followers. A test gets each lead that a process takes, and sends the steps itself.

var errLeft = errors.New("the process was asked to stop")

// A candidate is a process that calls Follow.
type candidate struct {
	*Cluster
	leads chan heldLead
	ended chan error
	stop  func()

	mu    sync.Mutex
	addrs map[transport.Addr]bool
}

// A heldLead is a call of Follower.Lead. It returns when its context ends, or with what is sent to result.
type heldLead struct {
	*Lead
	ctx    context.Context
	result chan<- error
}

func copier() Follower {
	return Follower{Name: "copier", Input: "v1", Prefixes: []string{"copy/"}, Sources: []string{"source/"}, Resume: true}
}

// stand has a new process follow f in a region, until the test ends.
func stand(t *testing.T, c *Cluster, region int, f Follower) *candidate {
	p := &candidate{leads: make(chan heldLead, 64), ended: make(chan error, 1), addrs: map[transport.Addr]bool{}}
	p.Cluster = as(c, quorum.Process{Region: &region, Opened: func(a transport.Addr) {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.addrs[a] = true
	}})
	f.Lead = func(ctx context.Context, lead *Lead) error {
		result := make(chan error)
		p.leads <- heldLead{lead, ctx, result}
		select {
		case <-ctx.Done():
			return nil
		case err := <-result:
			return err
		}
	}
	ctx, cancel := context.WithCancelCause(context.Background())
	p.stop = func() { cancel(errLeft) }
	var following sync.WaitGroup
	following.Go(func() { p.ended <- p.Follow(ctx, f) })
	t.Cleanup(func() {
		p.stop()
		following.Wait()
		mustDo(t, p.Close())
	})
	return p
}

// involves matches the messages that the process sends or is sent.
func (p *candidate) involves(from, to transport.Addr, _ transport.Message) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.addrs[from] || p.addrs[to]
}

// nextLead waits for the process to take the lead.
func (p *candidate) nextLead(t *testing.T) heldLead {
	t.Helper()
	select {
	case lead := <-p.leads:
		return lead
	case err := <-p.ended:
		t.Fatalf("Follow returned %v", err)
	case <-time.After(time.Minute):
		t.Fatal("the process has not taken the lead")
	}
	return heldLead{}
}

// wantEnd waits for Follow to return an error that wraps want, or nil if want is nil.
func (p *candidate) wantEnd(t *testing.T, want error) {
	t.Helper()
	select {
	case err := <-p.ended:
		if !errors.Is(err, want) {
			t.Errorf("Follow returned %v, want %v", err, want)
		}
	case <-time.After(time.Minute):
		t.Fatalf("Follow has not returned %v", want)
	}
}

func (p *candidate) leave(t *testing.T) {
	t.Helper()
	p.stop()
	p.wantEnd(t, errLeft)
}

// wantNoLead lets some time pass, and checks that the process goes on without taking a new lead.
func (p *candidate) wantNoLead(t *testing.T) {
	t.Helper()
	time.Sleep(10 * time.Second)
	if len(p.leads) > 0 || len(p.ended) > 0 {
		t.Errorf("the process has taken %d leads, and returned %d times", len(p.leads), len(p.ended))
	}
}

func setting(key, value string) Step {
	return Step{Writes: []kv.Write{{Key: key, Value: []byte(value)}}}
}

func (l heldLead) mustCommit(t *testing.T, step Step) {
	t.Helper()
	mustDo(t, l.Commit(t.Context(), step).Wait(t.Context()))
}

// wantLost waits for the lead's context to end with ErrDeposed.
func (l heldLead) wantLost(t *testing.T) {
	t.Helper()
	select {
	case <-l.ctx.Done():
	case <-time.After(time.Minute):
	}
	if cause := context.Cause(l.ctx); !errors.Is(cause, ErrDeposed) {
		t.Fatalf("the lead's context has the cause %v", cause)
	}
}

func (l heldLead) get(t *testing.T, at hlc.Stamp, key string) string {
	t.Helper()
	var value []byte
	mustDo(t, l.View(t.Context(), at, func(tx *Tx) (err error) {
		value, err = tx.Get(key)
		return err
	}))
	return string(value)
}

// setKey sets a key in a transaction, and returns a stamp that covers that.
func setKey(t *testing.T, c *Cluster, key, value string) hlc.Stamp {
	t.Helper()
	mustDo(t, c.Do(t.Context(), func(tx *Tx) error {
		tx.Put(key, []byte(value))
		return nil
	}))
	return c.Committed()
}

// onlyJob returns the status of the cluster's one job.
func onlyJob(t *testing.T, c *Cluster) JobStatus {
	t.Helper()
	jobs, err := c.Jobs(t.Context())
	if err != nil || len(jobs) != 1 {
		t.Fatalf("the jobs are %+v, %v", jobs, err)
	}
	return jobs[0]
}
