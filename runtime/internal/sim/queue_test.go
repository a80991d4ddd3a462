package sim

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A queue is a user of kv that creates keys and deletes them, and that has one more key written by many clients in turn. So
// there are tombstones and a long vector clock for the nodes to reclaim while the faults go on.
const (
	queuePrefix = filler + "/queue/"
	crowdedKey  = filler + "/crowded"
)

// runQueue adds its items at once, and deletes them over the time given.
func (w *world) runQueue(r *rand.Rand, lasts time.Duration) {
	const items = 8
	client, err := w.cluster.Store().Client(kv.ClientConfig{Region: r.IntN(w.Store.Network.Regions())})
	w.must(err)
	defer client.Close() // it fails if some replica is yet to get a write
	for i := range items {
		_ = client.Write(w.ctx, kv.Write{Key: fmt.Sprint(queuePrefix, i), Value: []byte("item")}) // it is deleted either way
	}
	for i := range items {
		time.Sleep(upTo(r, 2*lasts/items))
		key := fmt.Sprint(queuePrefix, i)
		if client.Write(w.ctx, kv.Write{Key: key}) == nil {
			w.mu.Lock()
			w.history.Deleted = append(w.history.Deleted, key)
			w.mu.Unlock()
		}
	}
}

// crowd has each of several clients replace what the one before it wrote. One more reads nothing, and so its write must stay beside the last.
func (w *world) crowd(r *rand.Rand, lasts time.Duration) {
	const writers = 8
	var failures []error
	write := func(do func(*kv.Client) error) {
		client, err := w.cluster.Store().Client(kv.ClientConfig{})
		w.must(err)
		failures = append(failures, do(client))
		_ = client.Close() // the nodes pass on what it has not
		time.Sleep(upTo(r, lasts/writers))
	}
	for i := range writers {
		write(func(c *kv.Client) error { return c.Put(w.ctx, crowdedKey, fmt.Append(nil, i)) })
	}
	write(func(c *kv.Client) error { return c.Write(w.ctx, kv.Write{Key: crowdedKey, Value: []byte("blind")}) })
	w.mu.Lock()
	defer w.mu.Unlock()
	if errors.Join(failures...) == nil {
		w.history.Crowded = []string{fmt.Sprint(writers - 1), "blind"}
	}
}

// A holding is what one node has on its disk, whether or not it should.
type holding map[string]kv.Versions

func (o observer) readHolding(node int) (holding, error) {
	reply, err := o.session.Ask(o.ctx, transport.Node(node), func(id uint64) transport.Message {
		return &wire.Scan{ID: id, Membership: o.session.Ring().Membership.Version, Span: retrolog.Span{Start: wire.FirstUserKey}, Bytes: wire.MaxPageBytes}
	})
	if err != nil {
		return nil, err
	}
	held := holding{}
	for i, key := range reply.Keys {
		held[key] = reply.Values[i]
	}
	return held, nil
}

// surveyQueue notes what each replica has of the queue's keys.
func (o observer) surveyQueue() error {
	h := &o.history
	h.Queues = make([]map[string][]string, o.started())
	for node := range o.session.Ring().Everyone().All() {
		held, err := o.readHolding(node)
		if err != nil {
			return err
		}
		h.Queues[node] = map[string][]string{}
		for key, versions := range held {
			if !strings.HasPrefix(key, queuePrefix) && key != crowdedKey {
				continue
			}
			for _, v := range versions {
				if !wire.Plain(v.Stamp) && key == crowdedKey { // a restore has taken it back
					h.Crowded = nil
				}
				if !v.Deleted() && wire.Plain(v.Stamp) {
					h.Queues[node][key] = append(h.Queues[node][key], string(v.Value))
				}
			}
		}
	}
	return nil
}

// trustOnlyWhatIsLeft is for a cluster that is at rest after losing a disk or a node, with which a plain write may have gone.
func (o observer) trustOnlyWhatIsLeft() {
	h := &o.history
	o.must(o.surveyQueue())
	h.Crowded = nil
	h.Deleted = slices.DeleteFunc(h.Deleted, func(key string) bool {
		for node, queue := range h.Queues {
			if queue != nil && h.Holds(node, key) && queue[key] == nil {
				return false
			}
		}
		return true
	})
}

// awaitReclaiming requires the nodes of a cluster at rest to get rid of all that they no longer need.
func (o observer) awaitReclaiming() {
	var err error
	for range 60 {
		if err = o.findGarbage(); err == nil {
			return
		}
		time.Sleep(2 * time.Second)
	}
	o.eavesdrop()
	o.broken("Deleted", "long after the last write, %v", err)
}

func (o observer) findGarbage() error {
	for node := range o.session.Ring().Everyone().All() {
		held, err := o.readHolding(node)
		if err != nil {
			return err
		}
		for key, versions := range held {
			switch {
			case !o.history.Holds(node, key):
				return fmt.Errorf("node %d has %s, which it has given up", node, key)
			case versions.Deleted() && o.Store.Window > 0:
				return fmt.Errorf("node %d has a tombstone for %s", node, key)
			case key == crowdedKey && namesOldWriters(versions):
				return fmt.Errorf("node %d has the clock %v for %s", node, versions.Seen(), key)
			}
		}
	}
	return nil
}

// namesOldWriters reports whether a clock names many writers from before the oldest of versions.
func namesOldWriters(versions kv.Versions) bool {
	oldest := versions[len(versions)-1].Stamp
	return slices.ContainsFunc(versions, func(v retrolog.Version) bool {
		return len(slices.DeleteFunc(slices.Clone(v.Clock.Latest), oldest.Before)) > 4
	})
}

// Deleted checks that no replica has a key whose deletion was acknowledged, and that reclaiming has neither lost nor invented a
// concurrent version.
func Deleted(h *History) error {
	for node, queue := range h.Queues {
		for _, key := range h.Deleted {
			if queue[key] != nil {
				return fmt.Errorf("node %d holds %s, which was deleted", node, key)
			}
		}
		versions := slices.Sorted(slices.Values(queue[crowdedKey]))
		if queue != nil && h.Crowded != nil && h.Holds(node, crowdedKey) && !slices.Equal(versions, h.Crowded) {
			return fmt.Errorf("node %d has the versions %v of %s, and its writers left %v", node, versions, crowdedKey, h.Crowded)
		}
	}
	return nil
}
