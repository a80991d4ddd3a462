package repair

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/result"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A vertex is a row in the cache. Call rows.touch before changing its State.
type vertex struct {
	result.Row
	name string
	// priority is the least with which it is in a worklist's heap, if it is in one.
	priority float64
	// dirty says that it is among rows.dirty. written says that the store has a version of it from the round that is in Row.
	dirty, written bool
}

func (v *vertex) bytes() int { return 192 + len(v.name) + len(v.Value) + len(v.Before.Value) }

// A namePage is a page of names in the cache.
type namePage struct {
	number int
	names  []string
	dirty  bool
}

func (p *namePage) bytes() int { return 64 * result.NamesPerPage }

// rows is a write-back cache of one generation of a result. It alone writes that generation, so nothing in it goes stale.
type rows struct {
	ctx   context.Context
	lead  *runtime.Lead
	steps *steps
	keys  result.Keys
	limit int // in bytes

	// head is as it was last sent. round is the round in hand, which follows head.Sealed.
	head   result.Head
	round  result.Round
	prefix string // of the rows' keys

	vertices   cache[string, *vertex]
	pages      cache[int, *namePage]
	dirty      []*vertex
	dirtyPages []*namePage
	// oldHalf is the receipt for the last writes of all that is in the caches' old halves.
	oldHalf   receipt
	rotations int
}

func newRows(ctx context.Context, lead *runtime.Lead, steps *steps, keys result.Keys, head result.Head, limit int) *rows {
	r := &rows{ctx: ctx, lead: lead, steps: steps, keys: keys, limit: limit, head: head, round: head.Sealed, prefix: keys.Rows(head.Sealed.Generation)}
	r.round.Number++
	return r
}

// unpublishedGeneration reports whether readers have yet to see these rows.
func (r *rows) unpublishedGeneration() bool { return r.round.Generation != r.head.Answer.Generation }

// load returns the rows of vertices, and fetches those that the cache lacks together.
func (r *rows) load(names []string) ([]*vertex, error) {
	found := make([]*vertex, len(names))
	var missing []*vertex
	var keys []string
	for i, name := range names {
		v, cached := r.vertices.get(name)
		if !cached {
			v = r.absent(name)
			missing, keys = append(missing, v), append(keys, r.prefix+name)
		}
		found[i] = v
	}
	values, err := readKeys(r.ctx, r.lead, r.lead.Committed(), keys)
	if err != nil {
		return nil, err
	}
	for i, v := range missing {
		v.Row, err = result.ParseRow(values[i])
		if err != nil {
			return nil, err
		}
		v.written = true
		r.vertices.youngBytes += len(values[i])
	}
	return found, nil
}

// absent puts into the cache a vertex that is known to have no row.
func (r *rows) absent(name string) *vertex {
	v := &vertex{name: strings.Clone(name)} // the name may be part of a longer key
	r.vertices.put(v.name, v)
	return v
}

// touch notes that v's State is about to change.
func (r *rows) touch(v *vertex) {
	if v.Round != r.round.Number {
		v.Before, v.Round, v.written = v.State, r.round.Number, false
	}
	if !v.dirty {
		v.dirty = true
		r.dirty = append(r.dirty, v)
	}
}

// number gives a name the next number.
func (r *rows) number(name string) (result.Number, error) {
	number := result.Number(r.round.Numbered)
	index, place := number.Page()
	if place == 0 {
		r.pages.put(index, &namePage{number: index})
	}
	page, err := r.page(index)
	if err != nil {
		return 0, err
	}
	if len(page.names) < place {
		return 0, fmt.Errorf("the result is damaged: page %d of its names is too short", index)
	}
	page.names = append(page.names[:place], name) // a round that was undone may have left more
	if !page.dirty {
		page.dirty = true
		r.dirtyPages = append(r.dirtyPages, page)
	}
	r.round.Numbered++
	return number, nil
}

func (r *rows) page(index int) (*namePage, error) {
	if page, cached := r.pages.get(index); cached {
		return page, nil
	}
	values, err := readKeys(r.ctx, r.lead, r.lead.Committed(), []string{r.keys.Names(r.round.Generation, index)})
	if err != nil {
		return nil, err
	}
	names, err := result.ParseNames(values[0])
	page := &namePage{number: index, names: names}
	r.pages.put(index, page)
	return page, err
}

// byNumber returns the vertex that has a number, or nil if that vertex has been removed.
func (r *rows) byNumber(number result.Number) (*vertex, error) {
	if number < 0 || int(number) >= r.round.Numbered {
		return nil, fmt.Errorf("the program uses vertex %d, and the graph has had only %d", number, r.round.Numbered)
	}
	index, place := number.Page()
	page, err := r.page(index)
	if err != nil {
		return nil, err
	}
	if len(page.names) <= place {
		return nil, fmt.Errorf("the result is damaged: page %d of its names is too short", index)
	}
	found, err := r.load(page.names[place : place+1])
	if err != nil || !found[0].Present || found[0].Number != number {
		return nil, err
	}
	return found[0], nil
}

// shed drops the cache's old half, if the young half is full.
func (r *rows) shed() error {
	if r.vertices.youngBytes+r.pages.youngBytes < r.limit/2 {
		return nil
	}
	last, err := r.sendAllButLast()
	if err == nil && len(last) > 0 {
		err = r.sendOpen(last)
	}
	if err != nil {
		return err
	}
	// A row that has left the cache is read from what has committed, so its last write must have.
	err = r.steps.await(r.oldHalf)
	r.oldHalf = r.steps.last
	r.vertices.rotate()
	r.pages.rotate()
	r.rotations++
	return err
}

// seal ends the round. If published is nil that is a checkpoint. Otherwise readers get the round as their answer, and
// published is called once that has committed.
func (r *rows) seal(published func()) error {
	last, err := r.sendAllButLast()
	if err != nil {
		return err
	}
	var step runtime.Step
	for _, u := range last {
		if u.vertex != nil { // nobody will need the state before, since the row commits with the head
			u.Write = finalRow(u.Key, u.vertex.State, r.round.Number)
		}
		step.Writes = append(step.Writes, u.Write)
	}
	r.head.Sealed, r.head.Open = r.round, false
	if published != nil {
		if r.unpublishedGeneration() && r.head.Answer.Generation != 0 {
			r.head.Discarded = append(slices.Clip(r.head.Discarded), r.head.Answer.Generation)
		}
		r.head.Answer, step.AsOf = r.round, r.round.AsOf
	}
	r.round.Number++
	return r.steps.sendHead(r.keys, r.head, step, published)
}

// finalRow returns the write of a row that no reader or leader will need to take back.
func finalRow(key string, state result.State, round int) kv.Write {
	if !state.Present {
		return kv.Write{Key: key}
	}
	return kv.Write{Key: key, Value: result.Row{State: state, Round: round}.Bytes()}
}

// An unsent write is that of a vertex's row, or with a nil vertex that of a page of names.
type unsent struct {
	kv.Write
	vertex *vertex
}

// sendAllButLast takes all that is dirty and sends it, but for the writes of the last step, which it returns.
func (r *rows) sendAllButLast() (last []unsent, _ error) {
	var writes []unsent
	for _, page := range r.dirtyPages {
		page.dirty = false
		writes = append(writes, unsent{Write: kv.Write{Key: r.keys.Names(r.round.Generation, page.number), Value: result.FormatNames(page.names)}})
	}
	for _, v := range r.dirty {
		v.dirty = false
		if v.written || !v.Equal(v.Before) { // many an update changes nothing
			v.written = true
			writes = append(writes, unsent{kv.Write{Key: r.prefix + v.name, Value: v.Bytes()}, v})
		}
	}
	r.dirty, r.dirtyPages = nil, nil

	start, bytes := 0, 0
	for i, u := range writes {
		if i-start == stepKeys || bytes >= stepBytes {
			if err := r.sendOpen(writes[start:i]); err != nil {
				return nil, err
			}
			start, bytes = i, 0
		}
		bytes += len(u.Key) + len(u.Value)
	}
	return writes[start:], nil
}

// sendOpen sends a step of a round that is not yet sealed.
func (r *rows) sendOpen(writes []unsent) error {
	var step runtime.Step
	for _, u := range writes {
		step.Writes = append(step.Writes, u.Write)
	}
	r.head.Open = true
	return r.steps.sendHead(r.keys, r.head, step, nil)
}
