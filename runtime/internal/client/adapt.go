package client

// An adaptation is a client's choice between optimism and locks, made from how its recent
// attempts fared. A strict client reads and writes majorities and takes locks. Its
// reads are still checked, since other clients may be taking none.
type adaptation struct {
	strict bool
	pinned bool    // for the rest of the job
	losing float64 // the recent share of setbacks, while optimistic
	calm   int     // attempts in a row that met no rival, while strict
}

const (
	strictAbove = 0.5
	calmEnough  = 32
)

// adapt notes an optimistic attempt's fate.
func (c *client) adapt(setback bool) {
	t := &c.adaptation
	if t.strict || !c.run.adaptive() {
		return
	}
	if t.losing -= t.losing / 8; setback {
		t.losing += 1.0 / 8
	}
	// A contended lock takes about four trips to a majority, and a loss one decision.
	// Between continents the decision is the cheaper, however often it is lost. One that is late for
	// a while, as on a connection that has yet to find its speed, is no reason to think otherwise.
	t.strict = t.losing > strictAbove && 4*c.session.MajorityTime() < min(c.decision, c.quickest+lateness)
}

// locked notes whether a strict attempt had to wait for a lock.
func (t *adaptation) locked(contended bool) {
	if t.calm++; contended {
		t.calm = 0
	}
	if t.calm == calmEnough && !t.pinned {
		*t = adaptation{}
	}
}
