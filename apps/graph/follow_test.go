package graph_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// degrees returns a program with no OnEdge, which counts each vertex's neighbours and then calls also.
func degrees(also func(*graph.Scope[int]) error) graph.Program[int] {
	return graph.Program[int]{Name: "degrees", Update: func(s *graph.Scope[int]) error {
		s.Set(len(s.Neighbors))
		if also == nil {
			return nil
		}
		return also(s)
	}}
}

func answerOf(t *testing.T, g *graph.Stored, result string) string {
	var values []string
	for value, err := range g.AllValues(t.Context(), result) {
		noError(t, err)
		values = append(values, fmt.Sprintf("%s=%s", value.Vertex, value.JSON))
	}
	return strings.Join(values, " ")
}

var resumeOnce = graph.FollowOptions{Once: true, Resume: true}

func TestAProgramWithoutAHookIsComputedAgainAfterAnyChange(t *testing.T) {
	withStored(t, kv.Network{}, false, func(t *testing.T, c *runtime.Cluster, g *graph.Stored) {
		applyAll(t, c, g, graph.Change{From: "a", To: "b"}, graph.Change{From: "b", To: "c"})
		noError(t, degrees(nil).Follow(t.Context(), g, resumeOnce))
		applyAll(t, c, g, graph.Change{From: "a", To: "b", Remove: true}, graph.Change{From: "c", To: "d"})
		noError(t, degrees(nil).Follow(t.Context(), g, resumeOnce))
		if got := answerOf(t, g, "degrees"); got != "a=0 b=1 c=2 d=1" {
			t.Errorf("the answer is %s", got)
		}
	})
}

func TestAProgramThatFailsLeavesTheLastAnswer(t *testing.T) {
	for cause, fail := range map[string]func(*graph.Scope[int]) error{
		"no good":         func(*graph.Scope[int]) error { return errors.New("no good") },
		"panic: at heart": func(*graph.Scope[int]) error { panic("at heart") },
		"vertex 99":       func(s *graph.Scope[int]) error { s.Schedule(99); return nil },
		"ReadsDegrees":    func(s *graph.Scope[int]) error { s.Degree(s.Vertex); return nil },
	} {
		withStored(t, kv.Network{}, false, func(t *testing.T, c *runtime.Cluster, g *graph.Stored) {
			effects := 0
			program := degrees(func(s *graph.Scope[int]) error {
				s.Tx().AfterCommit(func() { effects++ })
				if s.Name(s.Vertex) == "c" {
					return fail(s)
				}
				return nil
			})
			applyAll(t, c, g, graph.Change{From: "a", To: "b"})
			noError(t, program.Follow(t.Context(), g, resumeOnce))
			applyAll(t, c, g, graph.Change{From: "b", To: "c"})

			err := program.Follow(t.Context(), g, resumeOnce)
			_, failed := errors.AsType[*runtime.TaskError](err)
			if !failed || !strings.Contains(err.Error(), cause) || !strings.Contains(err.Error(), `"c"`) {
				t.Errorf("%s: got %v", cause, err)
			}
			if got := answerOf(t, g, "degrees"); got != "a=1 b=1" || effects != 2 {
				t.Errorf("%s: the answer is %s, after %d effects", cause, got, effects)
			}
		})
	}
}

func TestReadersAreToldWhatIsMissing(t *testing.T) {
	withStored(t, kv.Network{}, false, func(t *testing.T, c *runtime.Cluster, g *graph.Stored) {
		read := func(vertex string) error {
			return c.View(t.Context(), runtime.ViewOptions{}, func(tx *runtime.Tx) error {
				_, err := g.Values(tx, "degrees", vertex)
				return err
			})
		}
		applyAll(t, c, g, graph.Change{From: "a", To: "b"})
		if err := read("a"); !errors.Is(err, graph.ErrNoAnswer) {
			t.Errorf("before any run: %v", err)
		}
		noError(t, degrees(nil).Follow(t.Context(), g, resumeOnce))
		applyAll(t, c, g, graph.Change{From: "b", To: "c"})
		noError(t, read("a"))
		if err := read("c"); !errors.Is(err, graph.ErrNoVertex) {
			t.Errorf("a vertex that is newer than the answer: %v", err)
		}
	})
}
