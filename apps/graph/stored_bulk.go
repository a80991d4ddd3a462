package graph

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/layout"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// Import makes a stored graph with the vertices, edges, weights and direction of g. If the name is taken, the error wraps
// [ErrGraphExists]. The graph is written in many transactions, and cannot be opened until the last has committed.
// The function progress, if not nil, is told often how many of the vertices have been sent.
func Import(ctx context.Context, c *runtime.Cluster, name string, g *Graph, progress func(done, total int)) (*Stored, error) {
	for v := range Vertex(g.Vertices()) {
		if err := checkVertex(g.Name(v)); err != nil {
			return nil, err
		}
	}
	s, err := create(ctx, c, name, g.Directed(), layout.Loading)
	if err != nil {
		return nil, err
	}
	bulk := s.newBulk(ctx, layout.Loading)
	// Keys that arrive in order cost the nodes far less to compact.
	for done, v := range g.byName() {
		if bulk.err != nil {
			break
		}
		s.importVertex(bulk, g, v)
		if progress != nil && done%1024 == 0 {
			progress(done, g.Vertices())
		}
	}
	err = bulk.finish(func(tx *runtime.Tx) {
		s.setState(tx, layout.Ready)
		s.noteChange(tx)
	})
	if err != nil {
		return nil, fmt.Errorf("the graph %q was not wholly loaded, so delete it before loading it again: %w", name, err)
	}
	return s, nil
}

func (s *Stored) importVertex(bulk *bulk, g *Graph, v Vertex) {
	name, neighbors, weights := g.Name(v), g.Neighbors(v), g.Weights(v)
	bulk.write(s.keys.Vertex(name), strconv.AppendInt(nil, int64(len(neighbors)), 10))
	weight := layout.FormatWeight(1)
	for i, u := range neighbors {
		if weights != nil {
			weight = layout.FormatWeight(weights[i])
		}
		forward, back := s.edgeKeys(name, g.Name(u))
		bulk.write(forward, weight)
		if g.Directed() { // otherwise the neighbour lists the edge in its own turn
			bulk.write(back, weight)
		}
	}
}

// Delete deletes a stored graph, with its results and the jobs that keep them. If one of those jobs has a process, the
// error wraps [runtime.ErrJobRunning]. A deletion that is cut short can be repeated.
func Delete(ctx context.Context, c *runtime.Cluster, name string) error {
	s, _, err := find(ctx, c, name)
	if err != nil {
		return err
	}
	jobs, err := s.jobs(ctx)
	if err != nil {
		return err
	}
	for _, job := range jobs {
		if job.Processes > 0 {
			return fmt.Errorf("%w: %q follows the graph; stop it first", runtime.ErrJobRunning, job.Name)
		}
	}
	if err := c.Do(ctx, s.beginDeletion); err != nil {
		return err
	}
	if err := s.erase(ctx); err != nil {
		return fmt.Errorf("the deletion of the graph %q was cut short, so repeat it: %w", name, err)
	}
	return nil
}

// jobs returns those that keep a result of the graph.
func (s *Stored) jobs(ctx context.Context) ([]runtime.JobStatus, error) {
	jobs, err := s.cluster.Jobs(ctx)
	return slices.DeleteFunc(jobs, func(job runtime.JobStatus) bool {
		_, follows := resultOf(job, s.Name())
		return !follows
	}), err
}

func (s *Stored) beginDeletion(tx *runtime.Tx) error {
	value, err := tx.Get(s.keys.Entry())
	if err != nil {
		return err
	}
	entry, err := layout.ParseEntry(value)
	if err := cmp.Or(err, s.checkEntry(value, entry.State)); err != nil {
		return err
	}
	s.setState(tx, layout.Deleting)
	return nil
}

// erase deletes the jobs, then every key, and last the entry in the catalogue.
func (s *Stored) erase(ctx context.Context) error {
	jobs, err := s.jobs(ctx)
	if err != nil {
		return err
	}
	for _, job := range jobs {
		_, err := s.cluster.DeleteJob(ctx, job.Name)
		if err != nil && !errors.Is(err, runtime.ErrNoJob) {
			return err
		}
	}
	reader, err := s.cluster.Reader(ctx)
	if err != nil {
		return err
	}
	defer reader.Close()
	bulk := s.newBulk(ctx, layout.Deleting)
	for _, prefix := range []string{s.keys.Results(), s.keys.Streams(), s.keys.Prefix()} { // an imported snapshot has results without their jobs
		for item, err := range reader.Scan(ctx, prefix) {
			if err := cmp.Or(err, bulk.err); err != nil {
				return err
			}
			if item.Key != bulk.counter {
				bulk.write(item.Key, nil)
			}
		}
	}
	return bulk.finish(func(tx *runtime.Tx) { tx.Delete(s.keys.Entry()) })
}

// A bulk writes any number of keys in transactions, a few of which are under way at a time. Each checks that the graph is
// still in the state that it had at the start, so a process that stalls cannot write into a later graph of the same name.
type bulk struct {
	ctx     context.Context
	graph   *Stored
	state   layout.State
	session *runtime.Session
	// Each transaction adds one to the key counter, and batches counts those that were sent. The two differ at the end if a
	// restore has taken some of them back.
	counter string
	batches int

	batch []kv.Write
	bytes int // of the keys in batch
	sent  []*runtime.Pending
	err   error // the first failure, after which nothing more is sent
}

const (
	bulkKeys, bulkBytes = 4096, 1 << 20 // of one transaction
	bulkUnderWay        = 16
)

func (s *Stored) newBulk(ctx context.Context, state layout.State) *bulk {
	return &bulk{ctx: ctx, graph: s, state: state, session: s.cluster.NewSession(), counter: s.keys.Streams() + rand.Text()}
}

// write sets a key, or deletes it if value is nil.
func (b *bulk) write(key string, value []byte) {
	b.batch = append(b.batch, kv.Write{Key: key, Value: value})
	b.bytes += len(key)
	if len(b.batch) == bulkKeys || b.bytes >= bulkBytes {
		b.send()
		b.await(bulkUnderWay)
	}
}

func (b *bulk) send() {
	batch := b.batch
	b.batch, b.bytes = nil, 0
	if b.err != nil {
		return
	}
	b.batches++
	b.sent = append(b.sent, b.session.Go(b.ctx, func(tx *runtime.Tx) error {
		for _, w := range batch {
			if w.Value == nil {
				tx.Delete(w.Key)
			} else {
				tx.Put(w.Key, w.Value)
			}
		}
		tx.Add(b.counter, 1)
		return b.graph.expect(tx, b.state)
	}))
}

// await returns once at most so many transactions are under way.
func (b *bulk) await(most int) {
	for len(b.sent) > most {
		b.err = cmp.Or(b.err, b.sent[0].Wait(b.ctx))
		b.sent = b.sent[1:]
	}
}

// finish waits for all the writes. If every one has committed and still stands, it runs last in one more transaction.
func (b *bulk) finish(last func(*runtime.Tx)) error {
	b.send()
	b.await(0)
	if b.err != nil {
		return b.err
	}
	return b.graph.cluster.Do(b.ctx, func(tx *runtime.Tx) error {
		counted, err := tx.Get(b.counter)
		if err := cmp.Or(err, b.graph.expect(tx, b.state)); err != nil {
			return err
		}
		if string(counted) != strconv.Itoa(b.batches) {
			return errors.New("a restore or another deletion has undone part of the work")
		}
		tx.Delete(b.counter)
		last(tx)
		return nil
	})
}
