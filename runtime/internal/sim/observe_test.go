package sim

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/codec"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// An observer reads the nodes one by one, and snapshots as a user does.
type observer struct {
	*world
	ctx     context.Context
	session *quorum.Session
	archive *kv.Archive
}

func (w *world) observe(ctx context.Context, do func(observer)) {
	o := observer{w, ctx, w.fabric.Connect(quorum.Config{}, nil), w.cluster.Store().Archive()}
	defer o.session.Close()
	defer o.archive.Close()
	do(o)
}

// filler begins the keys that the checkers know nothing of.
const filler = "filler"

// isFiller is also true of a stored graph's keys, of which only the checker Answered knows.
func isFiller(key string) bool {
	return strings.HasPrefix(key, filler) || strings.HasPrefix(key, "stored")
}

func (s State) dropFiller() { maps.DeleteFunc(s, func(key, _ string) bool { return isFiller(key) }) }

func (o observer) standing(node int) (*wire.Standing, error) {
	reply, err := o.session.Ask(o.ctx, transport.Node(node), func(id uint64) transport.Message { return &wire.Admin{ID: id} })
	if err != nil {
		return nil, err
	}
	return reply.Standing, nil
}

func (o observer) read(ring *quorum.Ring, node int, view *wire.View) (State, error) {
	state := State{}
	_, err := o.session.Merge(o.ctx, ring, quorum.Only(node), wire.Scan{Span: retrolog.Span{Start: wire.FirstUserKey}, View: view}, func(key string, held []kv.Versions) bool {
		state[key] = string(held[node].Newest().Value)
		return true
	})
	return state, err
}

func (o observer) record(v View, m snapshot.Moment) {
	v.State.dropFiller()
	v.At, v.Horizon = m.At, m.Horizon
	o.mu.Lock()
	defer o.mu.Unlock()
	o.history.Views = append(o.history.Views, v)
}

func (o observer) readView(what string, node int, view wire.View) error {
	ring := o.session.Ring()
	if !ring.Everyone().Has(node) {
		return wire.ErrMoving
	}
	state, err := o.read(ring, node, &view)
	if err == nil {
		holds := func(key string) bool { return ring.Replicas(key, o.Store.Replicas).Has(node) }
		o.record(View{What: what, Node: node, Holds: holds, State: state}, view.Moment)
	}
	return err
}

// readSnapshot reads a snapshot that must have the commits up to acknowledged.
func (o observer) readSnapshot(what string, acknowledged hlc.Stamp, open func() (*kv.Snapshot, error)) error {
	s, err := open()
	if err != nil {
		return err
	}
	state := State{}
	for item, err := range s.Scan(o.ctx, "") {
		if err != nil {
			return err
		}
		state[item.Key] = string(item.Value)
	}
	o.record(View{What: what, Node: AllNodes, State: state, Acknowledged: acknowledged}, s.Moment())
	return nil
}

func (o observer) lastAcknowledged() hlc.Stamp {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.acknowledged
}

func (o observer) readLatest() error {
	return o.readSnapshot("the latest snapshot", o.lastAcknowledged(), func() (*kv.Snapshot, error) { return o.archive.Latest(o.ctx) })
}

// readAcknowledged reads the snapshot at the last commit's own stamp, if that is in the window.
func (o observer) readAcknowledged() error {
	stamp := o.lastAcknowledged()
	err := o.readSnapshot("the snapshot at a commit", stamp, func() (*kv.Snapshot, error) { return o.archive.At(o.ctx, stamp) })
	if errors.Is(err, kv.ErrOutsideWindow) {
		return nil
	}
	return err
}

// replay reads the commits that follow cursor, and moves that on. If it has left the window, the next begins at the start.
func (o observer) replay(cursor *hlc.Stamp) error {
	r, err := o.archive.Replay(o.ctx, *cursor, hlc.Stamp{})
	if errors.Is(err, kv.ErrOutsideWindow) && !cursor.IsZero() {
		*cursor = hlc.Stamp{}
		return nil
	} else if err != nil {
		return err
	}
	read := Replay{Start: r.Start(), End: r.End()}
	for commit, err := range r.Commits(o.ctx, kv.Selection{Prefixes: []string{""}}) {
		if err != nil {
			return err
		}
		read.Stamps = append(read.Stamps, commit.Stamp)
	}
	*cursor = r.End()
	o.mu.Lock()
	defer o.mu.Unlock()
	o.history.Replays = append(o.history.Replays, read)
	return nil
}

// readWindow reads a node's committed state, and one from earlier in its window. A node may be out of reach, or
// have moved on meanwhile. But what it says is in its window, it must be able to show.
func (o observer) readWindow(node int, r *rand.Rand) error {
	before, err := o.standing(node)
	if err != nil || before.Behind {
		return errors.Join(err, wire.ErrBehind)
	}
	start, horizon := hlc.Max(before.Extent.Start.Stamp, before.Extent.First), o.lasting(node, before.Mark.Horizon)
	moments := []snapshot.Moment{{At: before.Extent.End.Stamp, Horizon: horizon}}
	if start.Time < horizon.Time {
		at := hlc.EndOf(start.Time.Add(upTo(r, horizon.Time.Sub(start.Time)-1)))
		moments = append(moments, snapshot.Moment{At: at, Horizon: at})
	}
	for _, m := range moments {
		err := o.readView("a moment in the window", node, wire.View{Moment: m})
		if errors.Is(err, kv.ErrOutsideWindow) {
			// A horizon from before the start is sure to be in the window only while it is the node's latest.
			after, _ := o.standing(node)
			if after != nil && after.Extent.Start == before.Extent.Start && (after.Mark.Horizon == horizon || !m.Horizon.Before(start)) {
				o.broken("Snapshot", "node %d has the window %+v and the horizon %v, yet %+v is %v", node, before.Extent, horizon, m, err)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// lasting returns how much of a node's horizon is final. What only the first host knows is lost with that host. Users
// are never shown it, and readLatest checks that they are not.
func (o observer) lasting(node int, horizon hlc.Stamp) hlc.Stamp {
	affordable := o.Store.Replicas >= 3 && o.Store.Window == 0 && o.Store.WindowBytes == 0 // or loseHost spares the journal
	if node != 0 || !affordable || !slices.ContainsFunc(o.Faults, func(f fault) bool { return f.Kind == loseHost }) {
		return horizon
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	return hlc.Min(horizon, o.traffic.published)
}

// watch looks at the cluster now and then, whatever is going on.
func (o observer) watch(r *rand.Rand) {
	undisturbed := len(o.Faults) == 0 && o.Store.Window == 0 && o.Store.WindowBytes == 0
	var cursor hlc.Stamp
	for pause := o.Span / 2; ; pause += pause / 4 {
		select {
		case <-o.ctx.Done():
			return
		case <-time.After(upTo(r, pause)):
		}
		err := errors.Join(o.readWindow(r.IntN(o.started()), r), oneOf(r, o.readLatest, o.readLatest, o.readAcknowledged)(), o.replay(&cursor))
		if err != nil && undisturbed && o.ctx.Err() == nil {
			o.broken("Snapshot", "with nothing wrong: %v", err)
		}
	}
}

// survey takes stock of a cluster that is at rest, where nothing may fail.
func (o observer) survey(r *rand.Rand) {
	h := &o.history
	h.Replicas, h.Ended = make([]State, o.started()), time.Now()
	failures := []error{o.readLatest(), o.readProgress(), o.readKept(), o.surveyQueue()}
	for node := range o.session.Ring().Everyone().All() {
		var err error
		h.Replicas[node], err = o.read(o.session.Ring(), node, nil)
		h.Replicas[node].dropFiller()
		failures = append(failures, err, o.readWindow(node, r), o.readWindow(node, r))
	}
	if err := errors.Join(failures...); err != nil {
		o.broken("Snapshot", "at rest: %v", err)
	}
}

// checkRest checks what only holds once the faults have healed and the cluster has idled.
func (o observer) checkRest() {
	if o.lostData || slices.ContainsFunc(o.Faults, fault.movesKeys) {
		o.trustOnlyWhatIsLeft()
	}
	o.awaitReclaiming()
	if o.Store.Window > 0 || o.Store.WindowBytes > 0 || slices.ContainsFunc(o.Faults, fault.costsHistory) {
		return
	}
	for node := range o.session.Ring().Everyone().All() {
		if s, err := o.standing(node); err != nil {
			o.must(err)
		} else if s.Extent.Start != (retrolog.Position{}) {
			o.broken("Snapshot", "node %d was at most away, yet its window begins at %v", node, s.Extent.Start)
		}
	}
}

// costsHistory reports whether f may have a node copy keys without their history, or take its history for hours old.
func (f fault) costsHistory() bool {
	return f.movesKeys() || slices.Contains([]faultKind{tearLog, loseDisk, revertDisk, cutTail, killAll, loseHost, tearOthers, clockAhead}, f.Kind)
}

const jobPrefix = wire.JobPrefix

// parseDoneKey returns the task whose last run a key records.
func parseDoneKey(key string) (t Task, ok bool) {
	_, err := fmt.Sscanf(key, jobPrefix+"job%d\x00done/%d", &t.Job, &t.Number)
	return t, err == nil
}

func (o observer) readProgress() error {
	o.history.Done = map[Task]hlc.Stamp{}
	return o.session.Scan(o.ctx, wire.Scan{Span: retrolog.Span{Prefix: jobPrefix}}, 1, func(key string, versions kv.Versions) bool {
		if t, ok := parseDoneKey(key); ok {
			o.history.Done[t] = codec.NewReader(versions.Newest().Value).Stamp()
		}
		return true
	})
}

// readKept requires each snapshot that was kept to be on every node, and none that was not to be listed.
func (o observer) readKept() error {
	span, err := o.archive.Span(o.ctx)
	if err != nil {
		return err
	}
	failures := []error{}
	for name, kept := range o.kept {
		i := slices.IndexFunc(span.Kept, func(k snapshot.Kept) bool { return k.Name == name })
		if kept != (i >= 0) {
			return fmt.Errorf("snapshot %s was kept: %v; it is listed: %v", name, kept, i >= 0)
		}
		for node := range o.session.Ring().Everyone().All() {
			if kept {
				failures = append(failures, o.readView(name, node, wire.View{Name: name, Moment: span.Kept[i].Moment}))
			}
		}
	}
	for _, k := range span.Kept {
		// Only a restore that was cut off from the nodes can leave its own behind.
		if strings.HasPrefix(k.Name, "target-of-") && !slices.ContainsFunc(o.Faults, fault.cutsOff) {
			return fmt.Errorf("a restore left %s behind", k.Name)
		}
		failures = append(failures, o.readSnapshot(k.Name, hlc.Stamp{}, func() (*kv.Snapshot, error) { return o.archive.Named(o.ctx, k.Name) }))
	}
	return errors.Join(failures...)
}

func (f fault) cutsOff() bool {
	return slices.Contains([]faultKind{killNode, stopNode, rollNodes, tearLog, loseDisk, cutTail, fillDisk, loseJournal, revertJournal, replaceNode, loseHost, killAll, partition, deafen, mute, cutLink, stallLink, stallClients}, f.Kind)
}

// overfill writes several windows' worth, and requires each log to come back within its limit.
func (o observer) overfill() {
	limit := o.Store.WindowBytes
	client, err := o.cluster.Store().Client(kv.ClientConfig{N: o.Store.Replicas, W: 1})
	o.must(err)
	for range 64 {
		o.must(client.Write(o.ctx, kv.Write{Key: filler, Value: make([]byte, limit/32)}))
	}
	o.must(client.Close())
	time.Sleep(3 * time.Second)
	for node := range o.session.Ring().Everyone().All() {
		if s, err := o.standing(node); err != nil {
			o.must(err)
		} else if s.Extent.Bytes > limit+limit/4 {
			o.broken("Snapshot", "node %d keeps %d bytes of history, and the limit is %d", node, s.Extent.Bytes, limit)
		}
	}
}
