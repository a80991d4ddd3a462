package bench

import "github.com/mulligan-kv/mulligan/runtime"

const (
	weatherGraph = "grid:32"
	// At the paper's β ten local predicates are all but never true at once, so detection is
	// timed at a higher one. As in the paper, those violations are only reported.
	paperBeta, detectionBeta = 0.01, 0.7
)

// An experiment is one of the settings that the paper tries.
type experiment struct {
	app                          string
	nodes, clientsANode, percent int // percent of writes
}

// The paper's figures for R=1/W=1 with monitors: its gain over R=1/W=N, and the monitors' overhead.
var (
	paperGain = map[experiment]string{
		{appWeather, 2, 2, 50}: "25%", {appWeather, 3, 2, 50}: "23%", {appWeather, 5, 2, 50}: "36%",
	}
	paperOverhead = map[experiment]string{
		{appWeather, 2, 2, 50}: "2%", {appWeather, 3, 2, 50}: "0.9%", {appWeather, 5, 2, 50}: "4%",
		{appConjunctive, 3, 2, 10}: "4%", {appConjunctive, 3, 2, 25}: "5%", {appConjunctive, 3, 2, 50}: "5%",
		{appConjunctive, 3, 4, 10}: "7%", {appConjunctive, 3, 4, 25}: "8%", {appConjunctive, 3, 4, 50}: "10%",
		{appConjunctive, 5, 2, 10}: "8%", {appConjunctive, 5, 2, 25}: "6%", {appConjunctive, 5, 2, 50}: "8%",
		{appConjunctive, 5, 4, 10}: "11%", {appConjunctive, 5, 4, 25}: "10%", {appConjunctive, 5, 4, 50}: "7%",
	}
	paperDetection = map[string]string{appWeather: "one violation, within 20 ms", appConjunctive: "99.94% within 100 ms"}
)

func (c Config) paper() (plan []comparison) {
	for _, app := range c.chosen(appWeather, appConjunctive) {
		for _, nodes := range []int{2, 3, 5} {
			for _, clientsANode := range []int{2, 4} {
				for _, percent := range []int{10, 25, 50} {
					plan = append(plan, c.reproduce(experiment{app, nodes, clientsANode, percent})...)
				}
			}
		}
	}
	return plan
}

// costliestExperiments are the settings in which the paper's monitors cost most, with three nodes and with five.
var costliestExperiments = []experiment{{appConjunctive, 3, 4, 50}, {appConjunctive, 5, 4, 10}}

func (c Config) trialOf(e experiment) Trial {
	t := c.trial(e.app, weatherGraph, regional)
	t.Nodes, t.Clients = e.nodes, e.nodes*e.clientsANode
	t.Duration, t.PutRatio = c.Duration, float64(e.percent)/100
	if e.app == appConjunctive {
		t.Graph, t.Beta = "", paperBeta
	}
	return t
}

func (c Config) reproduce(e experiment) (plan []comparison) {
	base := c.trialOf(e)
	sequential := base.sequential(1, e.nodes)
	for _, mode := range []runtime.Mode{runtime.Optimistic, runtime.Locked} {
		t := base.in(mode)
		plan = append(plan,
			relative(t, sequential, "gain of "+t.contender()+" over "+sequential.contender(), Spread.gain, target{}).beside(paperGain[e]),
			monitorCost(t, target{}).beside(paperOverhead[e]))
		if e.app == appConjunctive {
			if e.percent < 50 {
				continue // each of these takes runs of its own, so only the heaviest load is timed
			}
			t.Beta, t.Rollback = detectionBeta, runtime.Off
		}
		p999 := func(s Sample) float64 { return s.Detection.P999 }
		plan = append(plan, gauge(t, "detection in "+t.contender()+", p99.9", " ms", p999, target{}).beside(paperDetection[e.app]))
	}
	return plan
}
