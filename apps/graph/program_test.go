package graph

import (
	"errors"
	"testing"
	"testing/synctest"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

func TestProgramKeepsItsPromises(t *testing.T) {
	g, _ := Grid(2)
	for want, update := range map[error]func(*Scope[int]){
		errReadsOwn:        func(s *Scope[int]) { s.Value() },
		errWritesNeighbors: func(s *Scope[int]) { s.SetNeighbor(0, 1) },
	} {
		synctest.Test(t, func(t *testing.T) {
			cluster, err := runtime.Start(runtime.Config{Store: kv.Config{NoSync: true}})
			if err != nil {
				t.Fatal(err)
			}
			defer cluster.Close()
			p := Program[int]{IgnoresOwn: true, Update: func(s *Scope[int]) error { update(s); return nil }}
			if _, err := cluster.Run(t.Context(), p.Job(g)); !errors.Is(err, want) {
				t.Errorf("got %v, want %v", err, want)
			}
		})
	}
}
