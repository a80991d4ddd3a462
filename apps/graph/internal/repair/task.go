package repair

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"runtime/debug"
	"slices"
	"strconv"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/result"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// MaxValueBytes is the largest value of a vertex. A row has room for two.
const MaxValueBytes = kv.MaxValueBytes/2 - 64

// A Task is one call of the program. It knows vertices by their numbers. Its writes take effect in the cache at once.
type Task struct {
	// Tx is a view at the round's stamp. It is nil in a call of OnEdge.
	Tx *runtime.Tx

	repairer *repairer
	self     *vertex
	// out and in are in order of number. Unless the edges are directed, in is empty.
	out, in []neighbor
	// trial is set while the task is only tried; see recheck.
	trial *trial
}

type neighbor struct {
	*vertex
	weight float64
}

// cachedTask returns the task for a vertex, if all that it reads is in the cache. The task is nil if the vertex lacks the mark.
func (r *repairer) cachedTask(name string, mark result.Mark) (_ *Task, ready bool) {
	self, cached := r.rows.vertices.get(name)
	if !cached || self.Marks&mark == 0 {
		return nil, cached
	}
	list, cached := r.edges.lists.get(name)
	if !cached {
		return nil, false
	}
	out, hasOut := r.cachedNeighbors(list.out)
	in, hasIn := r.cachedNeighbors(list.in)
	return &Task{repairer: r, self: self, out: out, in: in}, hasOut && hasIn
}

func (r *repairer) cachedNeighbors(arcs []arc) (_ []neighbor, all bool) {
	neighbors := make([]neighbor, len(arcs))
	for i, a := range arcs {
		v, cached := r.rows.vertices.get(a.neighbor)
		if !cached {
			return nil, false
		}
		neighbors[i] = neighbor{v, a.weight}
	}
	slices.SortFunc(neighbors, func(a, b neighbor) int { return cmp.Compare(a.Number, b.Number) })
	return neighbors, true
}

// checkEnds returns an error unless both ends of an edge are vertices, as they always are unless the graph's keys were
// written by something else.
func (r *repairer) checkEnds(a, b *vertex) error {
	if a.Present && b.Present {
		return nil
	}
	return fmt.Errorf("the graph %q is damaged: it has an edge between %.80q and %.80q, but not both vertices", r.Graph.Name, a.name, b.name)
}

// errTrial ends the view of a task that was only tried, so that its effects are dropped.
var errTrial = errors.New("the task was only tried")

// update calls the program's Update.
func (r *repairer) update(t *Task) error {
	for _, list := range [...][]neighbor{t.out, t.in} {
		for _, n := range list {
			if err := r.checkEnds(t.self, n.vertex); err != nil {
				return err
			}
		}
	}
	r.report.Tasks++
	return r.lead.View(r.ctx, r.rows.round.AsOf, func(tx *runtime.Tx) error {
		t.Tx = tx
		err := t.guard(func() error { return r.Program.Update(t) })
		if t.trial != nil {
			return cmp.Or(err, errTrial)
		}
		return err
	})
}

// guard calls the program, and returns its error or panic as a TaskError.
func (t *Task) guard(call func() error) (err error) {
	failure := &runtime.TaskError{Task: int(t.self.Number)}
	defer func() {
		if cause := recover(); cause != nil {
			failure.Err, failure.Stack = fmt.Errorf("panic: %v", cause), debug.Stack()
		}
		if failure.Err != nil {
			failure.Err = fmt.Errorf("at the vertex %.80q: %w", t.self.name, failure.Err)
			err = failure
		}
	}()
	failure.Err = call()
	return nil
}

// Directed reports whether the program sees the edges' directions.
func (t *Task) Directed() bool { return t.repairer.edges.directed }

// Vertex returns the number of the task's vertex.
func (t *Task) Vertex() result.Number { return t.self.Number }

// Out returns the number of edges out of the vertex, and In of those into it.
func (t *Task) Out() int { return len(t.out) }

// In is as Out, for the edges into the vertex.
func (t *Task) In() int { return len(t.incoming()) }

// OutEdge returns the far end and the weight of the i-th edge out of the vertex.
func (t *Task) OutEdge(i int) (result.Number, float64) { return t.out[i].Number, t.out[i].weight }

// InEdge is as OutEdge, for the edges into the vertex.
func (t *Task) InEdge(i int) (result.Number, float64) {
	n := t.incoming()[i]
	return n.Number, n.weight
}

func (t *Task) incoming() []neighbor {
	if t.Directed() {
		return t.in
	}
	return t.out
}

// near returns the vertex with a number, if that is the task's own or a neighbour.
func (t *Task) near(number result.Number) *vertex {
	if number == t.self.Number {
		return t.self
	}
	for _, list := range [...][]neighbor{t.out, t.in} {
		i, found := slices.BinarySearchFunc(list, number, func(n neighbor, number result.Number) int { return cmp.Compare(n.Number, number) })
		if found {
			return list[i].vertex
		}
	}
	return nil
}

// reach is near, with an error for any other vertex.
func (t *Task) reach(number result.Number) (*vertex, error) {
	if v := t.near(number); v != nil {
		return v, nil
	}
	return nil, fmt.Errorf("the program uses the value of vertex %d, which is no neighbour", number)
}

// find returns any vertex, or nil if it has been removed.
func (t *Task) find(number result.Number) (*vertex, error) {
	if v := t.near(number); v != nil {
		return v, nil
	}
	return t.repairer.rows.byNumber(number)
}

// Get returns the value of the task's vertex or of a neighbour, or nil.
func (t *Task) Get(number result.Number) ([]byte, error) {
	v, err := t.reach(number)
	if err != nil || t.trial != nil && !precedes(v, t.self) {
		return nil, err
	}
	return v.Value, nil
}

// Put sets the value of the task's vertex or of a neighbour. It came from the vertex from, unless that is result.Nobody.
func (t *Task) Put(number result.Number, value []byte, from result.Number) error {
	if len(value) > MaxValueBytes {
		return fmt.Errorf("%w: a value of %d bytes is past the limit of %d on a stored graph", kv.ErrInvalid, len(value), MaxValueBytes)
	}
	v, err := t.reach(number)
	var parent *vertex
	if err == nil && from != result.Nobody {
		parent, err = t.reach(from)
	}
	switch {
	case err != nil:
		return err
	case t.trial == nil:
		t.repairer.setValue(v, value, parent)
	case v == t.self:
		*t.trial = trial{value, parent}
	}
	return nil
}

// setValue sets or, with nil, clears a value. The parent may be nil.
func (r *repairer) setValue(v *vertex, value []byte, parent *vertex) {
	r.rows.touch(v)
	r.rows.vertices.youngBytes += max(0, len(value)-len(v.Value))
	if r.Program.Meaning == result.AsShare {
		r.rows.round.Total += magnitude(value) - magnitude(v.Value)
	}
	v.Value, v.Parent, v.Level = value, result.Nobody, 0
	if parent != nil {
		v.Parent, v.Level = parent.Number, parent.Level+1
	}
}

// magnitude is zero for anything but a number.
func magnitude(value []byte) float64 {
	if value == nil {
		return 0
	}
	number, _ := strconv.ParseFloat(string(value), 64)
	return math.Abs(number)
}

// Clear takes away the value of the task's vertex or of a neighbour, and in time the values that came from it. Each is then updated.
func (t *Task) Clear(number result.Number) error {
	v, err := t.reach(number)
	if err != nil {
		return err
	}
	t.repairer.setValue(v, nil, nil)
	t.repairer.mark(&t.repairer.suspects, v, 0)
	return nil
}

// Schedule has any vertex updated, unless it has been removed.
func (t *Task) Schedule(number result.Number, priority float64) error {
	if math.IsNaN(priority) {
		return fmt.Errorf("the program schedules vertex %d with a priority that is not a number", number)
	}
	v, err := t.find(number)
	if v != nil && t.trial == nil {
		t.repairer.mark(&t.repairer.due, v, priority)
	}
	return err
}

// ScheduleNeighbors has the far end of each edge out of a vertex updated.
func (t *Task) ScheduleNeighbors(number result.Number) error {
	r := t.repairer
	v, err := t.reach(number)
	if err != nil {
		return err
	}
	lists, err := r.edges.load(r.rows.round.AsOf, []string{v.name})
	if err != nil {
		return err
	}
	names := make([]string, len(lists[0].out))
	for i, a := range lists[0].out {
		names[i] = a.neighbor
	}
	neighbors, err := r.rows.load(names)
	for _, n := range neighbors {
		if err := r.checkEnds(v, n); err != nil {
			return err
		}
		r.mark(&r.due, n, 0)
	}
	return err
}

// Name returns the name of any vertex, or nothing if it has been removed.
func (t *Task) Name(number result.Number) (string, error) {
	v, err := t.find(number)
	if v == nil {
		return "", err
	}
	return v.name, nil
}

// Degree returns the number of edges out of any vertex.
func (t *Task) Degree(number result.Number) (int, error) {
	v, err := t.find(number)
	if v == nil {
		return 0, err
	}
	return int(v.Degree), nil
}
