package report

import (
	"fmt"
	"maps"
	"slices"

	"github.com/mulligan-kv/mulligan/runtime"
)

// A Setup describes how a run was configured. The page uses it to choose its advice, and the zero value is fine.
type Setup struct {
	Strategy runtime.Strategy
	// Cut is set if the tasks were a graph's vertices.
	Cut *Cut
	// Transactions is true if the run was of transactions and not a job, so that advice about a job's options does not
	// apply.
	Transactions bool
}

// A Cut tells how a graph's vertices were shared among the clients.
type Cut struct {
	// Partition is the method's name: "structure", "range" or "hash".
	Partition string
	// Clients and Regions are the shares of the edges, from 0 to 1, that run between clients and between regions.
	Clients, Regions float64
}

// An adviser turns a run's conflicts into things to try. Each of its methods gives one piece of advice, or none.
type adviser struct {
	*conflicts
	Run
}

func (a adviser) advice() []string {
	return slices.DeleteFunc([]string{a.onPredicates(), a.onPlainWrites(), a.onHotKeys(), a.onPlacement(), a.onStrategy(), a.onCost()},
		func(advice string) bool { return advice == "" })
}

func keysOf(some []*conflict) (keys few) {
	for _, c := range some {
		keys.add(c.Key)
	}
	return keys
}

func (a adviser) onPredicates() string {
	var names few
	for _, name := range slices.Sorted(maps.Keys(a.byPredicate)) {
		if name != runtime.MutualExclusion {
			names.add(short(name))
		}
	}
	if len(names) == 0 {
		return ""
	}
	return fmt.Sprintf("Writes to %v broke %v. Have their tasks read the predicate's other keys with Tx.Get and hold back, or set Job.OnRefusal to drop such a task rather than redo it.",
		keysOf(a.top(maxNamed+1, func(c *conflict) int { return c.Cut })), names)
}

func (a adviser) onPlainWrites() string {
	keys := keysOf(a.top(maxNamed+1, func(c *conflict) int { return c.plain }))
	if len(keys) == 0 {
		return ""
	}
	return fmt.Sprintf("Tasks lost to a kv client's writes to %v. Make those writes with Cluster.Do, which orders them with the tasks.", keys)
}

// hot returns the keys that each caused several stale reads, and a tenth of them all.
func (a adviser) hot() (keys []*conflict, stale int) {
	for _, c := range a.top(maxNamed, func(c *conflict) int { return c.Stale - c.plain }) {
		if c.Stale >= max(3, a.stale/10) {
			keys, stale = append(keys, c), stale+c.Stale
		}
	}
	return keys, stale
}

func (a adviser) onHotKeys() string {
	keys, stale := a.hot()
	if len(keys) == 0 {
		return ""
	}
	var clients few
	for _, c := range keys {
		for _, client := range c.Clients {
			clients.add(client)
		}
	}
	finding := fmt.Sprintf("Clients %v raced on %v, which caused %d of the %d stale reads. ", clients, keysOf(keys), stale, a.stale)
	const deltas = "Tx.Add, Tx.Min and Tx.Max change a number without reading it, and never conflict."
	switch {
	case a.Transactions:
		return finding + "Regions take turns at such a key, which costs each call a wait. Send its transactions from one region, or spread them over more keys. " + deltas
	case a.Cut != nil:
		return finding + "Such a vertex has neighbours in several regions. " + planning
	}
	return finding + "Have Job.Place put the tasks that use such a key in one region. " + deltas
}

func (a adviser) onPlacement() string {
	_, hot := a.hot()
	spread := a.top(maxNamed+1, func(c *conflict) int { return c.Stale - c.plain })
	switch {
	case len(spread) == 0:
		return ""
	case a.Cut != nil && a.Cut.Partition != "structure":
		return fmt.Sprintf("%s. Try the partition by structure (graph.ByStructure, or --partition structure), which keeps neighbours in one region.", a.cut())
	case 2*hot >= a.stale:
		return ""
	case a.Transactions:
		return fmt.Sprintf("The stale reads are spread over many keys, such as %v. They become rarer with more keys, or with fewer transactions at once.", keysOf(spread))
	case a.Cut != nil:
		return fmt.Sprintf("%s, and the stale reads are spread along that cut, as on %v. %s", a.cut(), keysOf(spread), planning)
	}
	return fmt.Sprintf("The stale reads are spread over many keys, such as %v. %s", keysOf(spread), planning)
}

const planning = "An optimistic job with selective rollback avoids such conflicts if it has Job.Keys, unless it is run with Options.NoAdapt or --adaptive=false."

func (a adviser) cut() string {
	return fmt.Sprintf("The partition by %s cuts %.0f%% of the edges between clients and %.0f%% between regions", a.Cut.Partition, 100*a.Cut.Clients, 100*a.Cut.Regions)
}

func (a adviser) onStrategy() string {
	if s := a.Strategy; a.Summary.Rollbacks > 0 && slices.Contains([]runtime.Strategy{runtime.Global, runtime.Checkpoint, runtime.Restart}, s) {
		return fmt.Sprintf("With the strategy %s, each rollback paused every client. Try runtime.Selective, or --rollback selective, which undoes only the attempts to blame.", s)
	}
	return ""
}

func (a adviser) onCost() string {
	if redone := a.Summary.Attempts - a.Summary.Tasks; redone > 0 && 50*redone < a.Summary.Attempts {
		return fmt.Sprintf("Only %d of the %d attempts were wasted, so there is little to gain.", redone, a.Summary.Attempts)
	}
	return ""
}
