package node

import (
	"cmp"
	"errors"
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A route is the way back to the client that sent a request.
type route struct {
	client transport.Addr
	detour bool // see wire.Detour
}

func (n *Node) send(to route, m transport.Message) {
	if to.detour {
		n.link.Send(transport.Coordinator, &wire.Detour{Client: to.client, Node: n.id, Message: m})
	} else {
		n.link.Send(to.client, m)
	}
}

// onRequest answers r at once, and again when its writes are on disk.
func (n *Node) onRequest(from route, r *wire.Request) {
	if !n.serves(r.Epoch) || r.Epoch == 0 && (n.outdated(from.client, r.Membership) || r.Writes() && n.uninformed()) {
		return
	}
	before := n.frontier.now().stamp
	n.detector.Enter(r.Clock)
	reply, err := n.serve(from.client, r)
	clock := n.detector.Leave()
	if err == nil {
		reply.Clock = clock
	}
	if err == nil && r.Shows != wire.AllWrites && newestTask(reply.Values).After(before) {
		n.assign(&n.readings, from, r.ID, func() (*wire.Reply, error) { return reply, n.leaveCommitted(r.Reads, reply.Values, before) })
	} else {
		n.reply(from, r.ID, reply, err)
	}
	if err != nil || !r.Writes() && !r.Barrier {
		return
	}
	if r.Epoch == 0 || r.Awaited {
		signal(n.hurry)
	}
	var durable []hlc.Stamp
	if r.Whole && reply.Unseen == nil {
		durable = distinctStamps(r.Tentative)
	}
	n.owe(func(d *debts) {
		if d.synced == nil {
			d.synced, d.durable = map[route][]uint64{}, map[transport.Addr][]hlc.Stamp{}
		}
		d.synced[from] = append(d.synced[from], r.ID)
		if len(durable) > 0 {
			d.durable[from.client] = append(d.durable[from.client], durable...)
		}
	})
}

// distinctStamps returns the stamps of changes, in order and each once.
func distinctStamps(changes []retrolog.Change) (stamps []hlc.Stamp) {
	for i := range changes {
		stamp := changes[i].Version.Stamp
		if i == 0 || stamp != changes[i-1].Version.Stamp { // an attempt's writes are usually adjacent
			stamps = append(stamps, stamp)
		}
	}
	slices.SortFunc(stamps, hlc.Stamp.Compare)
	return slices.Compact(stamps)
}

// serve applies a request's writes, and then answers its reads.
func (n *Node) serve(from transport.Addr, r *wire.Request) (reply *wire.Reply, err error) {
	if err := cmp.Or(n.Failure(), r.Check()); err != nil {
		return nil, err
	}
	if len(r.Tentative) > 0 {
		if err := n.store.Write(retrolog.Write{Tentative: true, Changes: r.Tentative}); err != nil {
			return nil, err
		}
	}
	if err := n.writeFinal(r); err != nil {
		return nil, err
	}
	reply = &wire.Reply{Unsure: n.unsure(r.Tentative)}
	if reply.Unseen, err = n.unseen(r.Tentative); err != nil || len(r.Reads) == 0 {
		return reply, err
	}
	return reply, n.read(from, r, reply)
}

func (n *Node) writeFinal(r *wire.Request) error {
	if len(r.Final) == 0 {
		return nil
	}
	n.reconciler.spare(r.Everywhere)
	changes, err := n.gate().admit(r)
	if err != nil {
		return err
	}
	if r.Relay == wire.Recovered {
		return n.store.Recover(changes)
	}
	for _, w := range n.place(changes, r.Relay) {
		err := n.reconciler.write(w)
		if _, broken := errors.AsType[diskError](err); broken {
			n.fail(err)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// unseen returns the plain writes that the conditional ones among changes were made in ignorance of.
func (n *Node) unseen(changes []retrolog.Change) (unseen []retrolog.Change, _ error) {
	size := 0
	for i := 0; i < len(changes) && size < wire.MaxValueBytes; i++ {
		c := &changes[i]
		if len(c.Base) == 0 {
			continue
		}
		final, err := n.store.Final(c.Key)
		if err != nil {
			return nil, err
		}
		v, read := final.Newest(), c.Base.Newest()
		if len(final) == 0 && n.wasReclaimed(c.Key, read) {
			v.Stamp = hlc.Stamp{Time: read.Stamp.Time + 1, Origin: wire.ReclaimedOrigin}
		}
		if wire.Plain(v.Stamp) && v.Stamp.After(read.Stamp) && !n.reclaimedElsewhere(c, final) {
			unseen, size = append(unseen, retrolog.Change{Key: c.Key, Version: v}), size+len(c.Key)+len(v.Value)
		}
	}
	return unseen, nil
}

// wasReclaimed reports whether a version of an absent key must have been deleted, as the node is sure to have had it.
func (n *Node) wasReclaimed(key string, v retrolog.Version) bool {
	return !v.Deleted() && !v.Stamp.After(n.gate().floor) && !n.incomplete.Load() && n.replicates(n.ring.Load(), key)
}

// reclaimedElsewhere reports whether a conditional write rests on a read from a replica that no longer has the key's tombstones.
// Replicas reclaim at different times, and the first to do so may have heard of the floor before this one.
func (n *Node) reclaimedElsewhere(c *retrolog.Change, final retrolog.Versions) bool {
	deleted := final.Newest().Stamp
	return c.Base.Newest().Stamp.IsZero() && final.Deleted() && !deleted.After(n.gate().seal) && deleted.Before(c.Version.Stamp)
}

// unsure reports whether a conditional write among changes rests on a version from before the node's window. The
// node may have caught up since, and so lost a plain write that it had acknowledged and its peers had yet to get.
func (n *Node) unsure(changes []retrolog.Change) bool {
	return slices.ContainsFunc(changes, func(c retrolog.Change) bool {
		if len(c.Base) == 0 {
			return false
		}
		start := n.extent().Start.At
		return start != 0 && c.Base.Newest().Stamp.Time < start.Add(2*hlc.DefaultMaxOffset) // either clock may be wrong
	})
}

func (n *Node) read(from transport.Addr, r *wire.Request, reply *wire.Reply) error {
	if r.Epoch == 0 && n.incomplete.Load() || r.Shows == wire.SurelyCommitted && !n.inTouch() { // a job's clients know from their roster
		return wire.ErrBehind
	}
	reply.Values = make([]retrolog.Versions, len(r.Reads))
	size := 0
	for i, key := range r.Reads {
		if size > wire.MaxRequestBytes {
			return wire.ErrTooMuch
		}
		versions, tentative, err := n.store.Get(key)
		if tentative = tentative && !r.FinalOnly; r.FinalOnly && err == nil {
			versions, err = n.store.Final(key)
		}
		if err != nil {
			return err
		}
		if tentative && r.Epoch == 0 && !n.inTouch() {
			return wire.ErrBehind // it may have been undone long since
		}
		if r.Bare {
			versions = bare(versions)
		}
		reply.Values[i] = versions
		for j := range versions {
			size += len(versions[j].Value)
		}
		stamp := versions.Newest().Stamp
		foreign := r.Reader != 0 && wire.RegistrationOf(stamp.Origin) != wire.RegistrationOf(r.Reader)
		if tentative && foreign && stamp.After(n.decided) && !slices.Contains(n.readers[stamp], from) {
			n.readers[stamp] = append(n.readers[stamp], from)
		}
	}
	return nil
}

func bare(versions retrolog.Versions) retrolog.Versions {
	versions = slices.Clone(versions)
	for i := range versions {
		if !versions[i].Deleted() {
			versions[i].Value = []byte{}
		}
	}
	return versions
}
