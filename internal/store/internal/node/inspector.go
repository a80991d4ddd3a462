package node

import (
	"cmp"
	"errors"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// An inspector reads the pages of scans.
type inspector struct {
	store *snapshot.Store

	mu    sync.Mutex
	views map[wire.View]*parkedView // between two pages of a scan
}

type parkedView struct {
	*snapshot.View
	since time.Time
}

const (
	maxParked = 16
	parkedFor = 30 * time.Second

	pageKeys, pageBytes = 4096, 1 << 20
	keyOverhead         = 24 // about what a key takes in a reply, beside itself and its values
)

// pageSize returns that of a page for which so many bytes were asked.
func pageSize(asked int) int { return min(max(asked, pageBytes), wire.MaxPageBytes) }

func (n *Node) admin(a *wire.Admin) (reply *wire.Reply, err error) {
	in, behind := &n.inspector, n.incomplete.Load()
	reply = &wire.Reply{}
	switch {
	case a.Keep != nil && a.From != 0:
		err = n.adoptOnRequest(*a.Keep, cmp.Or(a.Original, a.Keep.Name), quorum.Set(a.From))
	case a.Keep != nil:
		err = n.keep(*a.Keep)
	case a.Drop != "" && a.Only != nil:
		err = in.store.Revoke(*a.Only)
	case a.Drop != "":
		err = in.store.Drop(a.Drop)
	case a.History != "":
		reply.History, err = in.store.History(a.History)
	case a.Replay != nil:
		return n.replay(a.Replay)
	case a.Missed != nil:
		return n.tellMissed(a.Missed)
	default:
		reply.Standing = &wire.Standing{
			Extent: n.extent(), Mark: in.store.Mark(), Cohosted: n.cohosted(), RoundTrips: n.meter.Survey().Nodes,
			Behind: behind, OutOfTouch: !n.inTouch(), Unattended: n.together && !n.attended.Load(),
		}
		reply.Standing.Kept, err = in.store.Kept()
	}
	return reply, err
}

// scan answers s, if the node is whole from start to end.
func (n *Node) scan(s *wire.Scan) (*wire.Reply, error) {
	n.viewing.RLock()
	defer n.viewing.RUnlock()
	mayAnswer := func() bool { return !n.incomplete.Load() || s.Pooling && n.isIntact() }
	needsTouch := s.Shows == wire.SurelyCommitted || s.Shows == wire.AllWrites && s.View == nil && s.Listing == nil && !n.store.Settled()
	if !mayAnswer() || needsTouch && !n.inTouch() {
		return nil, wire.ErrBehind
	}
	before := n.frontier.now().stamp
	page, err := n.inspector.page(s)
	if err == nil && s.Shows != wire.AllWrites {
		err = n.leaveCommitted(page.Keys, page.Values, before)
	}
	if mayAnswer() {
		return page, err
	}
	// It was reset meanwhile, so the view may lack what it dropped.
	if s.View != nil {
		if parked := n.inspector.unpark(*s.View); parked != nil {
			_ = parked.Close()
		}
	}
	return nil, wire.ErrBehind
}

// page reads one page of a scan.
func (in *inspector) page(s *wire.Scan) (*wire.Reply, error) {
	page, size, maxKeys, maxBytes := &wire.Reply{}, 0, pageKeys, pageSize(s.Bytes)
	if maxBytes > pageBytes {
		maxKeys = maxBytes / keyOverhead
	}
	if s.Limit > 0 {
		maxKeys = min(maxKeys, s.Limit)
	}
	visit := func(key string, versions retrolog.Versions) bool {
		if l := s.Listing; l != nil {
			if newest := versions.Newest(); newest.Deleted() && !newest.Stamp.After(l.Since) {
				return true
			}
			versions = nil
		}
		if page.More = len(page.Keys) == maxKeys || size >= maxBytes; page.More {
			return false
		}
		page.Keys, page.Values = append(page.Keys, key), append(page.Values, versions)
		size += keyOverhead + len(key)
		for _, v := range versions {
			size += len(v.Value)
		}
		return true
	}
	if s.View == nil {
		return page, in.store.Walk(s.Span, visit)
	}
	view, err := in.view(*s.View)
	if err != nil {
		return nil, err
	}
	if err = view.Walk(s.Span, visit); err != nil || !page.More || s.Limit > 0 || !in.park(*s.View, view) {
		err = errors.Join(err, view.Close())
	}
	return page, err
}

// view returns the view asked for, for the caller alone.
func (in *inspector) view(which wire.View) (*snapshot.View, error) {
	switch parked := in.unpark(which); {
	case parked != nil:
		return parked.View, nil
	case which.Name != "":
		return in.store.Roll(which.Name, which.Moment) // the name may have passed to another moment
	}
	return in.store.View(which.Moment)
}

func (in *inspector) park(which wire.View, view *snapshot.View) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	room := in.views[which] == nil && len(in.views) < maxParked
	if room {
		in.views[which] = &parkedView{view, time.Now()}
	}
	return room
}

func (in *inspector) unpark(which wire.View) *parkedView {
	in.mu.Lock()
	defer in.mu.Unlock()
	parked := in.views[which]
	delete(in.views, which)
	return parked
}

// sweep closes the views of scans that were given up.
func (in *inspector) sweep() (err error) {
	in.mu.Lock()
	var stale []*parkedView
	for which, parked := range in.views {
		if time.Since(parked.since) > parkedFor {
			stale = append(stale, parked)
			delete(in.views, which)
		}
	}
	in.mu.Unlock()
	for _, parked := range stale {
		err = errors.Join(err, parked.Close())
	}
	return err
}
