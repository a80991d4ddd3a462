package graph

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/layout"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

var (
	// ErrNoGraph is wrapped by the error for a stored graph that does not exist, has been deleted, or is not yet wholly loaded.
	ErrNoGraph = errors.New("there is no such stored graph")
	// ErrGraphExists is wrapped by the error for creating a stored graph whose name is taken.
	ErrGraphExists = errors.New("a stored graph of that name exists")
	// ErrNoAnswer is wrapped by the error for reading a result of which no job has published an answer.
	ErrNoAnswer = errors.New("no answer has been published")
	// ErrNoVertex is wrapped by the error for reading the value of a vertex that an answer does not have.
	ErrNoVertex = errors.New("there is no such vertex")
)

// A Stored is a graph that lives in the store, where transactions from any region change it. No process holds it.
// A [Program] can follow it, and keep a value at each vertex up to date. A Stored is safe for concurrent use.
//
// Its vertices are known by their names. Like a [Graph], it has no loops or repeated edges.
type Stored struct {
	cluster *runtime.Cluster
	keys    layout.Graph
	id      string
}

// A storedName has no slash, so that no graph's or result's keys are among another's.
var storedName = regexp.MustCompile(`^[\pL\pN][\pL\pM\pN._-]{0,49}$`)

// CheckName returns an error unless a stored graph, or a result of one, can have this name.
func CheckName(name string) error {
	const maxBytes = 99 // a job's name is made of two of these
	if !storedName.MatchString(name) || len(name) > maxBytes {
		return fmt.Errorf("%w: the name %.80q must be a letter or digit, and up to 49 more letters, digits, dots, hyphens and underscores, in at most %d bytes",
			kv.ErrInvalid, name, maxBytes)
	}
	return nil
}

// Create makes an empty stored graph. If the name is taken, the error wraps [ErrGraphExists].
func Create(ctx context.Context, c *runtime.Cluster, name string, directed bool) (*Stored, error) {
	return create(ctx, c, name, directed, layout.Ready)
}

func create(ctx context.Context, c *runtime.Cluster, name string, directed bool, state layout.State) (*Stored, error) {
	if err := CheckName(name); err != nil {
		return nil, err
	}
	s := &Stored{cluster: c, keys: layout.Graph{Name: name, Directed: directed}, id: rand.Text()}
	err := c.Do(ctx, func(tx *runtime.Tx) error {
		old, err := tx.Get(s.keys.Entry())
		if err != nil {
			return err
		}
		if old != nil {
			return fmt.Errorf("%w: %q", ErrGraphExists, name)
		}
		s.setState(tx, state)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return s, nil
}

// Open returns the stored graph of that name. If there is none, the error wraps [ErrNoGraph]. The graph's transactions
// and reads go through c, so on a simulated network each of [runtime.Cluster.Sites] opens its own.
func Open(ctx context.Context, c *runtime.Cluster, name string) (*Stored, error) {
	s, state, err := find(ctx, c, name)
	if err != nil {
		return nil, err
	}
	if state != layout.Ready {
		return nil, s.notReady(state)
	}
	return s, nil
}

// find is Open for a graph in any state.
func find(ctx context.Context, c *runtime.Cluster, name string) (*Stored, layout.State, error) {
	if err := CheckName(name); err != nil {
		return nil, "", err
	}
	item, err := readCommitted(ctx, c, layout.Graph{Name: name}.Entry())
	if err != nil {
		return nil, "", err
	}
	if item.Value == nil {
		return nil, "", fmt.Errorf("%w: %q", ErrNoGraph, name)
	}
	entry, err := layout.ParseEntry(item.Value)
	if err != nil {
		return nil, "", err
	}
	// From here on, this process's views have the entry too.
	err = c.View(ctx, runtime.ViewOptions{After: item.Versions.Newest().Stamp}, func(*runtime.Tx) error { return nil })
	return &Stored{cluster: c, keys: layout.Graph{Name: name, Directed: entry.Directed}, id: entry.ID}, entry.State, err
}

// readCommitted reads one key, with every commit before the call.
func readCommitted(ctx context.Context, c *runtime.Cluster, key string) (kv.Item, error) {
	reader, err := c.Reader(ctx)
	if err != nil {
		return kv.Item{}, err
	}
	defer reader.Close()
	return reader.Get(ctx, key)
}

// Name returns the graph's name.
func (s *Stored) Name() string { return s.keys.Name }

// Directed reports whether each edge leads only from its first vertex to its second.
func (s *Stored) Directed() bool { return s.keys.Directed }

// Now returns a stamp that covers every commit before the call.
func (s *Stored) Now(ctx context.Context) (hlc.Stamp, error) {
	archive := s.cluster.Store().Archive()
	defer archive.Close()
	latest, err := archive.Latest(ctx)
	if err != nil {
		return hlc.Stamp{}, err
	}
	return latest.At(), nil
}

func (s *Stored) setState(tx *runtime.Tx, state layout.State) {
	tx.Put(s.keys.Entry(), layout.Entry{ID: s.id, Directed: s.keys.Directed, State: state}.Bytes())
}

// expect returns an error unless the catalogue has this very graph, in that state. A transaction that has called it
// cannot commit after the graph's deletion has begun.
func (s *Stored) expect(tx *runtime.Tx, state layout.State) error {
	value, err := tx.Get(s.keys.Entry())
	if err != nil {
		return err
	}
	return s.checkEntry(value, state)
}

func (s *Stored) checkEntry(value []byte, state layout.State) error {
	entry, err := layout.ParseEntry(value)
	switch {
	case err != nil:
		return err
	case entry.ID != s.id:
		return fmt.Errorf("%w: %q has been deleted, or is yet to be made", ErrNoGraph, s.Name())
	case entry.State != state:
		return s.notReady(entry.State)
	}
	return nil
}

func (s *Stored) notReady(state layout.State) error {
	if state == layout.Loading {
		return fmt.Errorf("%w: %q is still being loaded; if that was cut short, delete the graph and load it again", ErrNoGraph, s.Name())
	}
	return fmt.Errorf("%w: %q is being deleted; if that was cut short, delete it again", ErrNoGraph, s.Name())
}

// A State says whether a stored graph can be used.
type State string

// The states. A graph that stays in the first or last, because the work was cut short, can only be deleted.
const (
	StateLoading  = State(layout.Loading)
	StateReady    = State(layout.Ready)
	StateDeleting = State(layout.Deleting)
)

// A Listing describes a stored graph.
type Listing struct {
	Name     string
	Directed bool
	State    State
	// Results lists the names of the results that jobs keep for the graph.
	Results []string
}

// List returns the cluster's stored graphs, in order of name.
func List(ctx context.Context, c *runtime.Cluster) ([]Listing, error) {
	jobs, err := c.Jobs(ctx)
	if err != nil {
		return nil, err
	}
	reader, err := c.Reader(ctx)
	if err != nil {
		return nil, err
	}
	defer reader.Close()

	var graphs []Listing
	for item, err := range reader.Scan(ctx, layout.Catalogue) {
		if err != nil {
			return nil, err
		}
		entry, err := layout.ParseEntry(item.Value)
		if err != nil {
			return nil, err
		}
		listing := Listing{Name: strings.TrimPrefix(item.Key, layout.Catalogue), Directed: entry.Directed, State: State(entry.State)}
		for _, job := range jobs {
			if result, ok := resultOf(job, listing.Name); ok {
				listing.Results = append(listing.Results, result)
			}
		}
		graphs = append(graphs, listing)
	}
	return graphs, nil
}

// JobName returns the name of the job that keeps a result of the graph, as [runtime.Cluster.Jobs] lists it.
func (s *Stored) JobName(result string) string { return result + "@" + s.Name() }

// resultOf is the inverse of JobName. It returns false for a job that does not follow the graph.
func resultOf(job runtime.JobStatus, graph string) (result string, ok bool) {
	result, ok = strings.CutSuffix(job.Name, "@"+graph)
	return result, ok && job.Follows
}
