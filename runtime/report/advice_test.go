package report

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime"
)

func TestAdviceNamesTheCauseAndTheCure(t *testing.T) {
	missing := func(key string, writer hlc.Origin) monitor.Witness {
		return monitor.Witness{Stale: &monitor.StaleRead{Read: monitor.Read{Key: key}, Missed: hlc.Stamp{Time: 1, Origin: writer}}}
	}
	hot := func(int) monitor.Witness { return missing("total", 1) }
	spread := func(i int) monitor.Witness { return missing(fmt.Sprint("color/", i), 1) }
	cut := func(partition string) *Cut { return &Cut{partition, 0.83, 0.5} }
	for name, c := range map[string]struct {
		setup   Setup
		witness func(i int) monitor.Witness
		want    []string // a pattern for each piece of advice, with * for any text
	}{
		"a hot key":     {Setup{}, hot, []string{"Clients 1, 4 raced on total, which caused 20 of the 20*Job.Place*Tx.Add"}},
		"a hot vertex":  {Setup{Cut: cut("structure")}, hot, []string{"total*several regions*Job.Keys"}},
		"a hot account": {Setup{Transactions: true}, hot, []string{"total*from one region"}},
		"a poor partition, and a coarse strategy": {
			Setup{Cut: cut("hash"), Strategy: runtime.Global}, spread,
			[]string{"by hash cuts 83%*--partition structure", "strategy global*--rollback selective"},
		},
		"the best partition": {Setup{Cut: cut("structure")}, spread, []string{"by structure cuts 83%*color/0*--adaptive=false"}},
		"plain writes":       {Setup{}, func(int) monitor.Witness { return missing("price", wire.NewPlainOrigin()) }, []string{"price*Cluster.Do"}},
		"a predicate":        {Setup{}, func(int) monitor.Witness { return monitor.Witness{Cut: []monitor.Holding{{Key: "stock"}}} }, []string{"stock broke oversold*Job.OnRefusal"}},
	} {
		cs := newConflicts()
		for i := range 20 {
			cs.count(runtime.Rollback{Violations: []monitor.Violation{{Predicate: "oversold", Blamed: []hlc.Stamp{{Time: 2, Origin: 4}}, Witness: c.witness(i)}}})
		}
		got := adviser{cs, Run{Setup: c.setup, Summary: runtime.Summary{Rollbacks: 20}}}.advice()
		if len(got) != len(c.want) {
			t.Errorf("%s: got %q", name, got)
			continue
		}
		for i, pattern := range c.want {
			for part := range strings.SplitSeq(pattern, "*") {
				if !strings.Contains(got[i], part) {
					t.Errorf("%s: no %q in %q", name, part, got[i])
				}
			}
		}
	}
}
