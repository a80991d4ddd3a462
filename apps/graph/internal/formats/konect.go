package formats

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
	"github.com/mulligan-kv/mulligan/internal/base/text"
)

var (
	konectBanner = regexp.MustCompile(`(?i)^%\s*(a?sym|bip)\s+(\w*)`)
	konectSizes  = regexp.MustCompile(`^%\s*(\d+)\s+(\d+)\s+(\d+)$`)
)

// A konect is what the comments of a KONECT file say of it.
type konect struct {
	bipartite bool
	sides     [2]int // vertices from 1, if they are declared
	// events is nil unless the file is dynamic: each line then adds its edge or removes it, at some time.
	events *events
}

// name returns that of a vertex on one side. A bipartite file numbers both from 1.
func (k *konect) name(side int, number []byte) []byte {
	if k == nil || !k.bipartite {
		return number
	}
	return append([]byte{[...]byte{rowSide, columnSide}[side]}, number...)
}

func (k *konect) finish(in *input, out *collector, o orientation) error {
	for side, count := range k.sides {
		for v := range count {
			if _, err := out.vertex(k.name(side, strconv.AppendInt(nil, int64(v+1), 10))); err != nil {
				return err
			}
		}
	}
	if k.bipartite {
		in.warnf(0, "the graph is bipartite, so its sides are named %c1, %[1]c2, ... and %c1, %[2]c2, ...", rowSide, columnSide)
	}
	if k.events == nil {
		return nil
	}
	removed := 0
	for _, e := range k.events.last {
		if !e.adds {
			removed++
		} else if err := out.add(e.Edge, nil, o); err != nil {
			return err
		}
	}
	out.promisedAt = 0 // the header counts the lines
	in.warnf(0, "the graph changes with time; took it as it is at the end, without the %s removed by then", text.Count(removed, "edge"))
	return nil
}

// events has the last event of each edge.
type events struct {
	last  []event
	index map[csr.Edge]int
}

type event struct {
	csr.Edge
	at   float64
	adds bool
}

func (es *events) note(e csr.Edge, sign, time []byte, o orientation) error {
	change, err := strconv.ParseFloat(cmp.Or(string(sign), "1"), 64)
	at, timeErr := strconv.ParseFloat(cmp.Or(string(time), "0"), 64)
	if err != nil || timeErr != nil || change != 1 && change != -1 {
		return fmt.Errorf("%s and %s are not +1 or -1 and a time, as in a dynamic graph; correct the line", text.Quote(sign), text.Quote(time))
	}
	if o == bothWays && e.U > e.V {
		e.U, e.V = e.V, e.U
	}
	switch i, known := es.index[e]; {
	case !known && len(es.last) == MaxEdges:
		return errTooManyEdges
	case !known:
		es.index[e], es.last = len(es.last), append(es.last, event{e, at, change > 0})
	case at >= es.last[i].at:
		es.last[i] = event{e, at, change > 0}
	}
	return nil
}
