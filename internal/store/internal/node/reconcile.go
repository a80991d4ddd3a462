package node

import (
	"context"
	"errors"
	"math"
	"slices"
	"sync"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// No coordinator sees to it that a plain write reaches every replica, and its client may be gone. So a node that takes
// one offers it to the others until each has it on disk. It finds the writes in its own log, where it has a place for each peer.
// A peer whose place has been trimmed is offered the whole store.

// This file has reconciler.from, while that is not zero. An earlier release left it empty, which stands for the whole log.
const unreconciledFile = "unreconciled"

const (
	offerKeys    = 1024
	stretchBytes = 4 << 20 // of the log that is in memory at once
)

// A reconciler passes a node's plain writes on to their other replicas.
type reconciler struct {
	store  *snapshot.Store
	folder folder

	mu sync.Mutex
	// from is the first log entry that some peer may lack, or zero if no plain write is outstanding. Last is the latest
	// entry that has a plain write.
	from, last uint64
	// everywhere has the stamps of recent writes that need no offer, in two generations.
	everywhere [2]map[hlc.Stamp]bool

	// These belong to the caller of round.
	ripe   uint64 // last, as of the round before. The clients of later writes are likely to be still at it
	places [quorum.MaxNodes]place
}

// A place is how far one peer has been offered the log.
type place struct {
	next uint64 // every plain write before this entry is on its disk
	// While it is being offered the whole store, that has reached the key scanned, and began before the entry afterScan.
	scanned   string
	afterScan uint64
}

// An offerer returns once peer has on disk those of some plain writes that it is a replica of. The writes need no values.
type offerer func(peer int, writes []retrolog.Change) error

func newReconciler(store *snapshot.Store, f folder) (*reconciler, error) {
	r := &reconciler{store: store, folder: f}
	// A store that was never swept may be from a release that passed nothing on.
	inherited := !f.has(sweptFile) && store.Extent().Last > 0
	if f.readOnly || !f.has(unreconciledFile) && !inherited {
		return r, nil
	}
	r.last = store.Extent().Last
	from, _ := load[uint64](f, unreconciledFile) // if it says nothing, more is offered than need be
	if from == nil || inherited {
		return r, r.setFrom(1)
	}
	return r, r.setFrom(min(*from, r.last+1)) // a crash may have taken the end of the log
}

// setFrom needs r.mu.
func (r *reconciler) setFrom(from uint64) error {
	r.from = from
	if from == 0 {
		return r.folder.set(unreconciledFile, false)
	}
	return save(r.folder, unreconciledFile, from)
}

func isPlain(c retrolog.Change) bool { return wire.Plain(c.Version.Stamp) }

// write gives the store final writes. The file comes first, so that no crash leaves a plain write without it.
func (r *reconciler) write(w retrolog.Write) error {
	if r.folder.readOnly || !slices.ContainsFunc(w.Changes, isPlain) {
		return r.store.Write(w)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.from == 0 {
		if err := r.setFrom(r.store.Extent().Last + 1); err != nil {
			return diskError{err}
		}
	}
	err := r.store.Write(w)
	r.last = r.store.Extent().Last
	return err
}

// spare notes that every replica has the writes with these stamps.
func (r *reconciler) spare(stamps []hlc.Stamp) {
	const generation = 1 << 16
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, stamp := range stamps {
		if r.everywhere[0] == nil || len(r.everywhere[0]) == generation {
			r.everywhere = [...]map[hlc.Stamp]bool{{}, r.everywhere[0]}
		}
		r.everywhere[0][stamp] = true
	}
}

// owed returns the plain writes among changes that some replica may lack.
func (r *reconciler) owed(changes []retrolog.Change) []retrolog.Change {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.DeleteFunc(changes, func(c retrolog.Change) bool {
		return !isPlain(c) || r.everywhere[0][c.Version.Stamp] || r.everywhere[1][c.Version.Stamp]
	})
}

// passedOn reports whether every replica has the plain writes in the log up to index.
func (r *reconciler) passedOn(index uint64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.from == 0 || r.from > index
}

// firstOwed returns the first log entry with a plain write that some peer may lack, or zero if there is none.
func (r *reconciler) firstOwed() uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.from
}

// idle reports whether no plain write is outstanding.
func (r *reconciler) idle() bool { return r.passedOn(math.MaxUint64) }

// round offers each of peers what it may lack, if it is among the reachable. Whatever fails is left for the next round. The
// error is that of the node's own disk.
func (r *reconciler) round(ctx context.Context, peers, reachable quorum.Set, offer offerer) error {
	r.mu.Lock()
	from, through := r.from, r.ripe
	r.ripe = r.last
	r.mu.Unlock()
	if from == 0 {
		return nil
	}
	reached := max(from, through+1)
	for peer := range peers.All() {
		p := &r.places[peer]
		p.next = max(p.next, from)
		for more := reachable.Has(peer); more && p.next <= through && ctx.Err() == nil; {
			more = r.advance(p, through, func(writes []retrolog.Change) error { return offer(peer, writes) }) == nil
		}
		reached = min(reached, p.next)
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	if reached > r.last {
		return r.setFrom(0)
	} else if reached > r.from {
		return r.setFrom(reached)
	}
	return nil
}

// advance offers one more stretch of the log, or of the store.
func (r *reconciler) advance(p *place, through uint64, offer func([]retrolog.Change) error) error {
	stretch, err := r.store.Finals(p.next, through, stretchBytes)
	if errors.Is(err, retrolog.ErrOutsideWindow) {
		return r.advanceScan(p, offer)
	} else if err != nil {
		return err
	}
	for writes := range slices.Chunk(r.owed(stretch.Final), offerKeys) {
		if err := offer(writes); err != nil {
			return err
		}
	}
	*p = place{next: stretch.Next}
	return nil
}

func (r *reconciler) advanceScan(p *place, offer func([]retrolog.Change) error) error {
	if p.afterScan == 0 {
		p.afterScan = r.store.Extent().Last + 1
	}
	var keys []string
	err := r.store.Scan(p.scanned, func(key string, _ retrolog.Versions) bool {
		keys = append(keys, key)
		return len(keys) < offerKeys
	})
	if err != nil {
		return err
	}
	writes, err := plainWrites(r.store, keys)
	if err == nil {
		err = offer(writes)
	}
	switch {
	case err != nil:
		return err
	case len(keys) < offerKeys:
		*p = place{next: p.afterScan}
	default:
		p.scanned = keys[len(keys)-1] + "\x00"
	}
	return nil
}

// plainWrites returns the plain writes that keys hold.
func plainWrites(store *snapshot.Store, keys []string) (writes []retrolog.Change, _ error) {
	for _, key := range keys {
		versions, err := store.Final(key)
		if err != nil {
			return nil, err
		}
		for _, v := range versions {
			if wire.Plain(v.Stamp) {
				writes = append(writes, retrolog.Change{Key: key, Version: v})
			}
		}
	}
	return writes, nil
}
