package sim

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/hlc"
)

// The keys of the stored graph.
const (
	graphName    = "g"
	graphEntry   = "stored-graph:" + graphName
	graphPrefix  = "stored:" + graphName + "/"
	vertexPrefix = graphPrefix + "vertex/"
	edgePrefix   = graphPrefix + "out/"
)

// A LiveGraph is all that was seen of a stored graph and of one result of it.
type LiveGraph struct {
	// Directed says that the graph has directions, and that the app follows them.
	Directed bool
	// Check returns an error unless the values are right for the graph.
	Check func(*graph.Graph, []graph.Value) error `json:"-"`
	// Changes has the transactions that committed, in stamp order. A vertex's key holds anything but Absent while the vertex is there.
	Changes []Step
	Answers []ShownAnswer
}

// A ShownAnswer is all the values of a result, as one view showed them.
type ShownAnswer struct {
	Values []graph.Value
	// Covers is a commit that had been acknowledged before a call of Await which preceded the view, or else zero.
	Covers hlc.Stamp
	// Last says that the faults had healed and the changes had ended before that call.
	Last bool
}

// Answered checks that each answer which a view showed is right for the graph as it stood at the answer's AsOf, that Await
// did not return before an answer covered the changes so far, and that the last answer covers every change.
func Answered(h *History) error {
	if h.Graph == nil {
		return nil
	}
	for _, answer := range h.Graph.Answers {
		if err := h.checkAnswer(answer); err != nil {
			return err
		}
	}
	if !slices.ContainsFunc(h.Graph.Answers, func(a ShownAnswer) bool { return a.Last }) {
		return fmt.Errorf("none of the %d answers came after the faults had healed", len(h.Graph.Answers))
	}
	return nil
}

func (h *History) checkAnswer(answer ShownAnswer) error {
	if answer.Last {
		if err := h.checkValues(answer.Values, endOfTime); err != nil {
			return fmt.Errorf("the last answer does not cover every change: %w", err)
		}
	}
	if len(answer.Values) == 0 { // only a value tells its stamp
		return nil
	}
	asOf := answer.Values[0].AsOf
	if slices.ContainsFunc(answer.Values, func(v graph.Value) bool { return v.AsOf != asOf }) {
		return fmt.Errorf("one view showed the answer as of %v and another", asOf)
	}
	if err := h.checkValues(answer.Values, asOf); err != nil {
		return fmt.Errorf("the answer as of %v is wrong: %w", asOf, err)
	}
	for _, change := range h.Graph.Changes {
		missed := change.Stamp.After(asOf) && !change.Stamp.After(answer.Covers)
		if missed && !h.restoredAfter(change.Stamp) {
			return fmt.Errorf("an answer as of %v was awaited, after the change at %v", asOf, change.Stamp)
		}
	}
	return nil
}

// restoredAfter reports whether a restore came after a stamp. That may have brought back an earlier answer.
func (h *History) restoredAfter(stamp hlc.Stamp) bool {
	return slices.ContainsFunc(h.inOrder(FateCommitted), func(a Attempt) bool { return a.Restores != nil && a.Stamp.After(stamp) })
}

func (h *History) checkValues(values []graph.Value, at hlc.Stamp) error {
	edges := edgeList(h.graphAt(at))
	if edges == "" {
		if len(values) > 0 {
			return fmt.Errorf("it has %d vertices, and the graph has none", len(values))
		}
		return nil
	}
	options := graph.Options{Format: graph.FormatEdges, Header: graph.HeaderNo, Directed: h.Graph.Directed, Weighted: true}
	then, err := graph.Read(context.Background(), strings.NewReader(edges), "the history", options)
	if err != nil {
		return err
	}
	return h.Graph.Check(then, values)
}

// graphAt returns the graph's keys after the changes and restores up to a stamp.
func (h *History) graphAt(at hlc.Stamp) State {
	state, restored := State{}, hlc.Stamp{}
	for _, a := range slices.Backward(h.inOrder(FateCommitted)) {
		if a.Restores != nil && !a.Stamp.After(at) {
			state, restored = h.graphAt(*a.Restores), a.Stamp
			break
		}
	}
	for _, change := range h.Graph.Changes {
		if change.Stamp.After(restored) && !change.Stamp.After(at) {
			maps.Copy(state, change.Writes)
		}
	}
	return state
}

// edgeList returns a graph as a file would have it, with a loop for each vertex.
func edgeList(keys State) string {
	var list strings.Builder
	for _, key := range slices.Sorted(maps.Keys(keys)) {
		if keys[key] == Absent {
			continue
		}
		if vertex, ok := strings.CutPrefix(key, vertexPrefix); ok {
			fmt.Fprintln(&list, vertex, vertex, 1)
		}
		if ends, ok := strings.CutPrefix(key, edgePrefix); ok {
			fmt.Fprintln(&list, strings.Replace(ends, "\x00", " ", 1), keys[key])
		}
	}
	return list.String()
}
