// Package node is one server of the store. It has no say in what is right: it keeps what clients write, undoes what the
// coordinator orders, and shows its detector every change.
//
// It promises that a write which it has called synced survives a crash, and that it serves no read while it may lack
// something that it once acknowledged.
package node

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/detector"
	"github.com/mulligan-kv/mulligan/internal/store/distance"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// A Node serves one store over one link. Its handler answers from memory, and
// leaves whatever must wait for the disk to a second goroutine, which covers all
// that has gathered with one fsync.
type Node struct {
	id       int
	folder   folder
	fabric   *quorum.Fabric
	link     transport.Link
	meter    *distance.Meter
	store    *snapshot.Store
	self     wire.Member
	together bool // as in Config

	// Each of these parts has its own state.
	reconciler *reconciler
	janitor    *janitor
	inspector  inspector
	frontier   frontier
	// A question that may take long gets a goroutine. Inspections may be heavy, while readers mostly wait for the frontier.
	inspections, readings workforce

	incarnation  uint64
	started      time.Time
	newestPlain  atomic.Pointer[hlc.Stamp]      // no plain write has a later place in the feed
	gainedAt     atomic.Pointer[retrolog.Bound] // see gainedFile
	found        wire.Disk
	inherited    hlc.Stamp // the last write that it had when it started
	memo         atomic.Pointer[wire.Memo]
	ring         atomic.Pointer[quorum.Ring] // of its memo, which the process's may be ahead of
	gained       atomic.Uint64               // as wire.Progress.Copy
	copied       atomic.Int64                // as in wire.Progress
	copyPass     atomic.Uint64               // as in gate
	recollecting atomic.Bool
	incomplete   atomic.Bool               // it serves no reads; see wholeFile
	mending      atomic.Bool               // it is incomplete only because its log is in doubt
	leaving      atomic.Bool               // as in wire.Progress
	intact       atomic.Uint64             // as in the last wire.Decision
	trusted      atomic.Pointer[time.Time] // until when the coordinator is sure to wait for this node
	vouched      atomic.Int64              // the highest time that the coordinator has accepted
	unread       atomic.Uint64             // as in the last roster
	caughtUp     atomic.Uint64             // as in wire.Progress
	attended     atomic.Bool               // it has heard from a coordinator
	viewing      sync.RWMutex              // shared by keeps and scans, which a catch-up waits for

	// The handler's own.
	detector    *detector.Detector
	epoch, from wire.Epoch // as in wire.Progress
	lastReset   uint64
	doubted     bool      // its log is in doubt, and the coordinator has yet to answer that
	wasWhole    hlc.Stamp // see wasWholeFile
	lastServed  hlc.Time  // when it last knew that the clients were writing to it
	copyOrder   uint64    // the last wire.Decision.Copy that it took up

	catchingUp, gaining, reconciling, tidying chore

	decided hlc.Stamp
	kept    string                         // the last periodic snapshot asked for
	readers map[hlc.Stamp][]transport.Addr // who read each undecided write

	mu   sync.Mutex
	owed debts

	// These count the decisions that the handler has taken in, and those that a Progress has answered.
	decisions, answered atomic.Uint64

	// sound ends, with the cause, when the disk fails. The node then refuses everything.
	sound             context.Context
	breakDown         context.CancelCauseFunc
	member            context.Context // ends when it has left
	leave             context.CancelFunc
	released          context.Context // ends when the coordinator does without it, as it has asked
	release           context.CancelFunc
	wake, hurry, stop chan struct{}
	syncing           sync.WaitGroup
}

// Config describes a node.
type Config struct {
	ID int
	// Self is what it tells the coordinator, if it is no member yet.
	Self  wire.Member
	Dir   string
	Store snapshot.Options
	// Founding says that the whole cluster is new, and has nothing to copy.
	Founding bool
	// Together says that every node and client starts with it, on one fabric, so that none has an old membership.
	Together bool
}

// Start serves the store in cfg.Dir.
func Start(fabric *quorum.Fabric, cfg Config) (_ *Node, err error) {
	id, opts := cfg.ID, cfg.Store
	n := &Node{
		id: id, self: cfg.Self, folder: folder{cfg.Dir, opts.Log.ReadOnly}, fabric: fabric, together: cfg.Together,
		link:        fabric.Net.Listen(transport.Node(id)),
		incarnation: rand.Uint64() | 1,
		started:     time.Now(),
		inspections: workforce{limit: maxInspections},
		readings:    workforce{limit: maxReadings},
		readers:     map[hlc.Stamp][]transport.Addr{},
		wake:        make(chan struct{}, 1),
		hurry:       make(chan struct{}, 1),
		stop:        make(chan struct{}),
	}
	n.sound, n.breakDown = context.WithCancelCause(context.Background())
	n.member, n.leave = context.WithCancel(context.Background())
	n.released, n.release = context.WithCancel(context.Background())
	n.ring.Store(fabric.Founding())
	n.detector = detector.New(detector.Host{ID: id, Nodes: max(fabric.Founding().Nodes(), id+1), Link: n.link, Scan: n.scanCurrent})
	opts.Now, opts.OnChange = n.now, n.detector.Changed
	if err = cmp.Or(n.loadMemo(), n.loadRecalled(), n.loadWasWhole(), n.loadGained()); err == nil {
		n.store, err = snapshot.Open(cfg.Dir, opts)
	}
	if err != nil {
		n.link.Close()
		return nil, err
	}
	if n.incomplete.Store(!n.folder.has(wholeFile)); cfg.Founding {
		n.fail(n.setWhole(true))
	}
	if n.store.Mended() {
		n.fail(n.folder.set(doubtedFile, true))
	}
	n.doubted = n.folder.has(doubtedFile) && !n.folder.readOnly
	if n.doubted {
		n.fail(n.folder.set(departureFile, false))
	}
	n.lastServed = n.store.Extent().End.At
	n.found = wire.Disk{Entries: n.store.Extent().Last, Horizon: n.store.Mark().Horizon}
	n.inspector = inspector{store: n.store, views: map[wire.View]*parkedView{}}
	n.decided, n.inherited = n.store.Mark().Horizon, n.store.Extent().End.Stamp
	n.newestPlain.Store(&n.inherited)
	n.frontier.sync(n.decided, n.isCohosted())
	n.meter = fabric.Meter(n.self.Zone)
	n.startChores(cmp.Or(opts.Log.Window, retrolog.DefaultWindow))
	if cfg.Self.Added {
		n.enlist()
	}
	n.syncing.Go(n.syncLoop)
	n.syncing.Go(n.trimLoop)
	n.syncing.Go(n.heartbeatLoop)
	n.link.Serve(n.handle)
	return n, nil
}

func (n *Node) startChores(window time.Duration) {
	var err error
	n.reconciler, err = newReconciler(n.store, n.folder)
	n.fail(err)
	n.janitor = &janitor{store: n.store, folder: n.folder, window: window, keeps: n.keeps, passedOn: n.reconciler.passedOn, whole: n.isWhole}
	n.fail(n.janitor.load())
	if n.folder.readOnly {
		return
	}
	n.janitor.hear(n.memo.Load())
	n.reconciling.start(n.reconcile)
	n.tidying.start(func(ctx context.Context) {
		for pause(ctx, time.Second) {
			n.fail(n.janitor.tidy(ctx, n.now()))
		}
	})
}

func (n *Node) isWhole() bool { return !n.incomplete.Load() && n.Failure() == nil }

// now follows the coordinator where the node's own clock is behind, which would otherwise refuse
// every write.
func (n *Node) now() time.Time {
	own := n.link.Now()
	if vouched := hlc.Time(n.vouched.Load()).Wall(); vouched.Sub(own) > hlc.DefaultMaxOffset/2 {
		return vouched
	}
	return own
}

// Stop stops the node, and leaves its store open.
func (n *Node) Stop() *snapshot.Store {
	n.link.Close()
	n.catchingUp.stop()
	n.gaining.stop()
	n.reconciling.stop()
	n.tidying.stop()
	n.detector.Close()
	close(n.stop)
	n.syncing.Wait()
	n.inspections.running.Wait()
	n.readings.running.Wait()
	return n.store
}

// Failed is closed once the node's disk has failed.
func (n *Node) Failed() <-chan struct{} { return n.sound.Done() }

// fail reports whether err is one, and if so breaks the node down.
func (n *Node) fail(err error) bool {
	if err != nil {
		n.breakDown(err)
	}
	return err != nil
}

// Failure is nil until the node has failed.
func (n *Node) Failure() error { return context.Cause(n.sound) }

func (n *Node) handle(from transport.Addr, m transport.Message) {
	switch m := m.(type) {
	case *wire.Detour:
		if from == transport.Coordinator {
			n.onQuestion(route{client: m.Client, detour: true}, m.Message)
		}
	case *wire.Ping:
		n.outdated(from, m.Membership)
		n.link.Send(from, (*wire.Pong)(m))
	case *wire.Withdraw:
		n.undo(wire.Rollback{Undo: retrolog.Undo{Stamps: m.Stamps}})
	case *wire.Decision:
		n.answer(m)
	case *wire.Recall:
		n.recollect(m)
	case *wire.Membership:
		if m.Left(n.id) {
			n.leave()
		}
	case *detector.Subscription:
		n.detector.Handle(from, m)
	default:
		n.onQuestion(route{client: from}, m)
	}
}

// onQuestion takes the messages that get a wire.Reply.
func (n *Node) onQuestion(from route, m transport.Message) {
	switch m := m.(type) {
	case *wire.Request:
		n.onRequest(from, m)
	case *wire.Scan:
		if n.outdated(from.client, m.Membership) {
			n.reply(from, m.ID, nil, wire.ErrMoving)
		} else if m.Listing == nil || n.serves(m.Listing.Epoch) {
			n.inspect(from, m.ID, func() (*wire.Reply, error) { return n.scan(m) })
		}
	case *wire.Look:
		n.outdated(from.client, m.Share.Membership)
		n.assign(&n.readings, from, m.ID, func() (*wire.Reply, error) { return n.look(m) })
	case *wire.Feed:
		n.outdated(from.client, m.Share.Membership)
		n.assign(&n.readings, from, m.ID, func() (*wire.Reply, error) { return n.feed(m) })
	case *wire.Admin:
		n.inspect(from, m.ID, func() (*wire.Reply, error) { return n.admin(m) })
	case *wire.Status:
		standing := &wire.Standing{Extent: n.extent(), Mark: n.store.Mark()}
		n.reply(from, m.ID, &wire.Reply{Standing: standing}, n.Failure())
	case *wire.Offer:
		n.inspect(from, m.ID, func() (*wire.Reply, error) { return n.lacking(m) })
	}
}

// serves is false of an epoch that may count on something that this node has forgotten.
func (n *Node) serves(e wire.Epoch) bool { return e == 0 || n.from != 0 && e >= n.from }

func (n *Node) reply(to route, id uint64, reply *wire.Reply, err error) {
	if err != nil && n.Failure() != nil {
		err = fmt.Errorf("%w: %w", wire.ErrBroken, err)
	}
	if err != nil {
		reply = &wire.Reply{Refusal: wire.Refuse(err)}
	}
	reply.ID = id
	n.send(to, reply)
}
