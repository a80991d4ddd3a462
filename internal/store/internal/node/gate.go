package node

import (
	"fmt"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A gate keeps out the final writes that could bring a deleted key back once its tombstone is gone. See wire.MaxDelay.
type gate struct {
	seal, floor hlc.Stamp
	// offerPass admits another replica's writes below the seal. It changes with each memo, so a late copy of such a request fails.
	offerPass uint64
	// copyPass admits all that the node fetches for itself. It is zero unless a copy is under way.
	copyPass uint64
	final    func(key string) (retrolog.Versions, error)
}

var errCopyOver = fmt.Errorf("%w: the copy that these writes belong to is over", wire.ErrBehind)

// admit returns those of r's final writes that the store is to take. The others are no news. An error refuses them all.
func (g gate) admit(r *wire.Request) ([]retrolog.Change, error) {
	if r.Relay == wire.Copied || r.Relay == wire.Recovered {
		if r.Pass == 0 || r.Pass != g.copyPass {
			return nil, errCopyOver
		}
		return r.Final, nil
	}
	admitted := r.Final[:0:0]
	for _, c := range r.Final {
		wanted, err := g.wants(r, c)
		if err != nil {
			return nil, err
		}
		if wanted {
			admitted = append(admitted, c)
		}
	}
	return admitted, nil
}

func (g gate) wants(r *wire.Request, c retrolog.Change) (bool, error) {
	stamp := c.Version.Stamp
	belowFloor := !stamp.After(g.floor)
	switch {
	case stamp.Origin == wire.ReclaimedOrigin:
		return false, nil
	case stamp.After(g.seal) || wire.Permanent(c.Key):
		return true, nil
	case !wire.Plain(stamp): // it is a lock's flag, which must come down however late
		return !belowFloor || c.Version.Deleted(), nil
	case belowFloor && r.Relay != wire.Direct: // some replica had it, and so this one has had it too
		return false, nil
	case r.Relay == wire.Offered && r.Pass == g.offerPass:
		return true, nil
	}
	held, err := g.final(c.Key)
	if err != nil {
		return false, err
	}
	// Below the floor, a shortened clock also covers writes that it never saw. So it is no proof that this one was replaced.
	replaced := !belowFloor && held.With(c.Version).Same(held)
	if replaced || held.Has(stamp) {
		return false, nil
	}
	return false, fmt.Errorf("%w: %.40q at %v", wire.ErrTooOld, c.Key, stamp)
}

// lacks reports whether a plain write that another replica offers is news.
func (g gate) lacks(c retrolog.Change) (bool, error) {
	if !c.Version.Stamp.After(g.floor) && !wire.Permanent(c.Key) {
		return false, nil
	}
	held, err := g.final(c.Key)
	return !held.With(c.Version).Same(held), err
}

// gate returns the node's gate as it stands.
func (n *Node) gate() gate {
	g := gate{copyPass: n.copyPass.Load(), final: n.store.Final}
	if m := n.memo.Load(); m != nil {
		g.seal, g.floor, g.offerPass = m.Seal, m.Floor, m.Serial
	}
	return g
}
