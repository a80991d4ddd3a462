package graph

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"math"
	"strconv"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/layout"
	"github.com/mulligan-kv/mulligan/apps/graph/internal/result"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A Meaning says how a program's values are shown to the readers of a stored graph.
type Meaning string

// The meanings.
const (
	// AsIs shows the value that the program set.
	AsIs = Meaning(result.AsIs)
	// AsVertex is for a value that is a [Vertex]. It shows the vertex's name, since only the job knows the numbers.
	AsVertex = Meaning(result.AsVertex)
	// AsShare is for a number. It shows the number's magnitude divided by the sum of all the magnitudes.
	AsShare = Meaning(result.AsShare)
)

// A Value is one vertex's value in an answer.
type Value struct {
	Vertex string
	// JSON is the value as the program's [Meaning] shows it. It is null if the program has set none.
	JSON json.RawMessage
	// AsOf is the stamp for which the answer is right.
	AsOf hlc.Stamp
}

// Decode stores the value in what target points to, as [json.Unmarshal] does.
func (v Value) Decode(target any) error { return json.Unmarshal(v.JSON, target) }

func (s *Stored) resultKeys(name string) result.Keys {
	return result.Keys(s.keys.Results() + name + "/")
}

// Values returns the values of some vertices, from the last answer of a result. All the values that one Tx reads belong
// to the same answer, which is exactly right for the graph as it stood at their AsOf. The error may wrap [ErrNoAnswer]
// or [ErrNoVertex].
//
// Call it in a [runtime.Cluster.View], which asks only the nearest replicas. A transaction that reads values and also
// writes is rolled back by each new answer.
func (s *Stored) Values(tx *runtime.Tx, resultName string, vertices ...string) ([]Value, error) {
	a, err := s.answer(tx, resultName)
	if err != nil {
		return nil, err
	}
	keys := make([]string, len(vertices))
	for i, name := range vertices {
		if err := checkVertex(name); err != nil {
			return nil, err
		}
		keys[i] = a.rows + name
	}
	rows, err := tx.GetMany(keys)
	if err != nil {
		return nil, err
	}
	values := make([]Value, len(vertices))
	for i, name := range vertices {
		state, err := a.stateOf(rows[i])
		if err != nil {
			return nil, err
		}
		if !state.Present {
			return nil, fmt.Errorf("%w: the graph %q had no %.80q at %v, which is the stamp of the answer", ErrNoVertex, s.Name(), name, a.AsOf)
		}
		values[i] = Value{Vertex: name, JSON: state.Value}
	}
	return values, a.show(tx, values)
}

// AllValues yields every vertex's value from the last answer that the nearest replicas have, in order of name. An error comes last.
func (s *Stored) AllValues(ctx context.Context, resultName string) iter.Seq2[Value, error] {
	return func(yield func(Value, error) bool) {
		// A view remembers all that it has read, so each page has a view of its own, at one stamp.
		if err := s.cluster.View(ctx, runtime.ViewOptions{}, func(*runtime.Tx) error { return nil }); err != nil {
			yield(Value{}, err)
			return
		}
		state := runtime.ViewOptions{At: s.cluster.Committed()}
		for after, more := "", true; more; {
			var page []Value
			err := s.cluster.View(ctx, state, func(tx *runtime.Tx) (err error) {
				page, after, err = s.valuesAfter(tx, resultName, after)
				return err
			})
			if err != nil {
				yield(Value{}, err)
				return
			}
			for _, value := range page {
				if !yield(value, nil) {
					return
				}
			}
			more = after != ""
		}
	}
}

// valuesAfter returns a page of an answer, and the name that the next page follows. That is empty at the end.
func (s *Stored) valuesAfter(tx *runtime.Tx, resultName, after string) (page []Value, last string, _ error) {
	const mostRows, mostBytes = 2048, 4 << 20
	a, err := s.answer(tx, resultName)
	if err != nil {
		return nil, "", err
	}
	rows, bytes := 0, 0
	for item, err := range tx.Range(kv.Range{Prefix: a.rows, After: a.rows + after}) {
		if err != nil {
			return nil, "", err
		}
		state, err := a.stateOf(item.Value)
		if err != nil {
			return nil, "", err
		}
		name := item.Key[len(a.rows):]
		if state.Present {
			page = append(page, Value{Vertex: name, JSON: state.Value})
		}
		rows++
		bytes += len(item.Value)
		if rows == mostRows || bytes >= mostBytes {
			last = name
			break
		}
	}
	return page, last, a.show(tx, page)
}

// An answer is a published round of a result.
type answer struct {
	result.Round
	keys result.Keys
	rows string // the prefix of its rows
}

func (s *Stored) answer(tx *runtime.Tx, resultName string) (answer, error) {
	if err := CheckName(resultName); err != nil {
		return answer{}, err
	}
	keys := s.resultKeys(resultName)
	values, err := tx.GetMany([]string{s.keys.Entry(), keys.Head()})
	if err != nil {
		return answer{}, err
	}
	head, err := result.ParseHead(values[1])
	if err := cmp.Or(s.checkEntry(values[0], layout.Ready), err); err != nil {
		return answer{}, err
	}
	if head.Answer.Generation == 0 {
		return answer{}, fmt.Errorf("%w for %q on the graph %q", ErrNoAnswer, resultName, s.Name())
	}
	return answer{head.Answer, keys, keys.Rows(head.Answer.Generation)}, nil
}

func (a answer) stateOf(value []byte) (result.State, error) {
	row, err := result.ParseRow(value)
	return row.After(a.Number), err
}

// show takes values as the program set them, and gives them the form that readers get.
func (a answer) show(tx *runtime.Tx, values []Value) error {
	var set []*Value
	for i := range values {
		v := &values[i]
		v.AsOf = a.AsOf
		if v.JSON == nil {
			v.JSON = json.RawMessage("null")
		} else {
			set = append(set, v)
		}
	}
	switch a.Meaning {
	case result.AsVertex:
		return a.showNames(tx, set)
	case result.AsShare:
		return a.showShares(set)
	}
	return nil
}

func (a answer) showShares(values []*Value) error {
	for _, v := range values {
		number, err := strconv.ParseFloat(string(v.JSON), 64)
		if err != nil {
			return fmt.Errorf("the value %.40q of the vertex %.80q is to be a share, but is no number", v.JSON, v.Vertex)
		}
		share := 0.0
		if a.Total > 0 {
			share = math.Abs(number) / a.Total
		}
		v.JSON, err = json.Marshal(share)
		if err != nil {
			return err
		}
	}
	return nil
}

func (a answer) showNames(tx *runtime.Tx, values []*Value) error {
	numbers := make([]result.Number, len(values))
	pages := map[int][]string{}
	var keys []string
	var indexes []int
	for i, v := range values {
		number, err := strconv.Atoi(string(v.JSON))
		if err != nil || number < 0 || number >= a.Numbered {
			return fmt.Errorf("the value %.40q of the vertex %.80q is to be a vertex, but is none", v.JSON, v.Vertex)
		}
		numbers[i] = result.Number(number)
		index, _ := numbers[i].Page()
		if _, wanted := pages[index]; !wanted {
			pages[index] = nil
			keys, indexes = append(keys, a.keys.Names(a.Generation, index)), append(indexes, index)
		}
	}
	stored, err := tx.GetMany(keys)
	if err != nil {
		return err
	}
	for i, index := range indexes {
		pages[index], err = result.ParseNames(stored[i])
		if err != nil {
			return err
		}
	}
	for i, v := range values {
		index, place := numbers[i].Page()
		if place >= len(pages[index]) {
			return fmt.Errorf("the result is damaged: page %d of its names is too short", index)
		}
		v.JSON, _ = json.Marshal(pages[index][place]) // a string always encodes
	}
	return nil
}

// asOf returns the stamp of the answer that the nearest replicas have, or zero if they have none.
func (s *Stored) asOf(ctx context.Context, resultName string) (asOf hlc.Stamp, _ error) {
	err := s.cluster.View(ctx, runtime.ViewOptions{}, func(tx *runtime.Tx) error {
		a, err := s.answer(tx, resultName)
		asOf = a.AsOf
		return err
	})
	if errors.Is(err, ErrNoAnswer) {
		return hlc.Stamp{}, nil
	}
	return asOf, err
}

// lastChange returns the stamp of the last change to the graph that committed before the call, or zero if there was none.
func (s *Stored) lastChange(ctx context.Context) (hlc.Stamp, error) {
	item, err := readCommitted(ctx, s.cluster, s.keys.Changed())
	return item.Versions.Newest().Stamp, err
}

// Current reports whether this process's views have an answer that covers every change committed before the call.
func (s *Stored) Current(ctx context.Context, resultName string) (bool, error) {
	change, err := s.lastChange(ctx)
	if err != nil {
		return false, err
	}
	asOf, err := s.asOf(ctx, resultName)
	return !asOf.IsZero() && !asOf.Before(change), err
}

// Await returns once this process's views have an answer that covers every change committed before the call. If no job
// follows the graph, that may be never.
func (s *Stored) Await(ctx context.Context, resultName string) error {
	change, err := s.lastChange(ctx)
	if err != nil {
		return err
	}
	for asOf, err := range s.Answers(ctx, resultName) {
		if err != nil || !asOf.Before(change) {
			return err
		}
	}
	return context.Cause(ctx)
}

// Answers yields the AsOf of the answer that this process's views have, if there is one, and then of each new answer as it
// arrives. A slow caller skips answers. It goes on until ctx ends, and an error comes last.
func (s *Stored) Answers(ctx context.Context, resultName string) iter.Seq2[hlc.Stamp, error] {
	return func(yield func(hlc.Stamp, error) bool) {
		var last hlc.Stamp
		look := func() (more bool) {
			asOf, err := s.asOf(ctx, resultName)
			switch {
			case err != nil:
				yield(hlc.Stamp{}, err)
				return false
			case asOf == last, asOf.IsZero():
				return true
			}
			last = asOf
			return yield(asOf, nil)
		}
		heads := s.cluster.Watch(ctx, runtime.WatchOptions{Prefixes: []string{s.resultKeys(resultName).Head()}})
		if !look() {
			return
		}
		for _, err := range heads {
			if err != nil {
				yield(hlc.Stamp{}, err)
				return
			}
			if !look() {
				return
			}
		}
	}
}
