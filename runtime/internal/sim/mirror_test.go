package sim

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A mirror is a follower that keeps a copy of each shared key. It sends a step for each key that has changed, and only the last
// step for a commit has an AsOf. So the copy is wrong at the next AsOf if any step is lost, or comes from a deposed leader.
var mirror = followerKind{source: mirrorSource, prefix: mirrorPrefix, follow: followAsMirror, check: checkMirror, checkCaughtUp: checkMirrorNow}

const (
	mirrorSource = "shared/"
	mirrorPrefix = filler + "/mirror/"
)

func checkMirror(sources, own State) error {
	if wrong := wrongCopies(sources, own); len(wrong) > 0 {
		return fmt.Errorf("%s is %q, and its copy is %q", wrong[0], sources[wrong[0]], own[mirrorPrefix+wrong[0]])
	}
	return nil
}

func checkMirrorNow(w *world) error {
	return w.cluster.View(w.ctx, runtime.ViewOptions{After: w.acknowledgedAgo(0)}, func(tx *runtime.Tx) error {
		sources, own, err := readBoth(tx)
		if err != nil {
			return err
		}
		return checkMirror(sources, own)
	})
}

// readBoth returns the mirror's sources, and its own keys.
func readBoth(tx *runtime.Tx) (sources, own State, _ error) {
	sources, own = State{}, State{}
	for prefix, state := range map[string]State{mirrorSource: sources, mirrorPrefix: own} {
		for item, err := range tx.Scan(prefix) {
			if err != nil {
				return nil, nil, err
			}
			state[item.Key] = string(item.Value)
		}
	}
	return sources, own, nil
}

// wrongCopies returns the sources whose copies differ from them, in order.
func wrongCopies(sources, own State) []string {
	keys := slices.Collect(maps.Keys(sources))
	for key := range own {
		keys = append(keys, strings.TrimPrefix(key, mirrorPrefix))
	}
	slices.Sort(keys)
	return slices.DeleteFunc(slices.Compact(keys), func(key string) bool { return sources[key] == own[mirrorPrefix+key] })
}

func followAsMirror(ctx context.Context, w *world, c *runtime.Cluster, f runtime.Follower, r *rand.Rand) error {
	f.Lead = func(ctx context.Context, lead *runtime.Lead) error {
		m := mirroring{lead: lead, rand: r, think: oneOf(r, 0, w.Span/64)}
		if err := m.repair(ctx); err != nil {
			return err
		}
		for commit, err := range c.Watch(ctx, runtime.WatchOptions{Prefixes: f.Sources, After: lead.Began()}) {
			if err == nil && len(commit.Writes) > 0 {
				err = m.takeIn(ctx, commit)
			}
			if err != nil {
				return err
			}
		}
		return nil
	}
	return c.Follow(ctx, f)
}

// A mirroring is one lead of a mirror.
type mirroring struct {
	lead  *runtime.Lead
	rand  *rand.Rand
	think time.Duration // the longest pause before a step
}

// repair corrects whatever the earlier leaders have left.
func (m mirroring) repair(ctx context.Context) error {
	var sources, own State
	err := m.lead.View(ctx, m.lead.Began(), func(tx *runtime.Tx) (err error) {
		sources, own, err = readBoth(tx)
		return err
	})
	if err == nil {
		m.copy(ctx, wrongCopies(sources, own), sources, m.lead.Began())
	}
	return err
}

// takeIn copies the keys of a commit. It reads their values in a view, as a follower that computes something would.
func (m mirroring) takeIn(ctx context.Context, commit kv.Commit) error {
	sources := State{}
	err := m.lead.View(ctx, commit.Stamp, func(tx *runtime.Tx) error {
		for _, write := range commit.Writes {
			value, err := tx.Get(write.Key)
			if err != nil {
				return err
			}
			sources[write.Key] = string(value)
		}
		return nil
	})
	if err == nil {
		m.copy(ctx, slices.Sorted(maps.Keys(sources)), sources, commit.Stamp)
	}
	return err
}

// copy sends a step for each of keys, and then one with asOf. It waits for none of them, and now and then gives one up.
func (m mirroring) copy(ctx context.Context, keys []string, sources State, asOf hlc.Stamp) {
	for _, key := range keys {
		write := kv.Write{Key: mirrorPrefix + key}
		if sources[key] != Absent {
			write.Value = []byte(sources[key])
		}
		time.Sleep(upTo(m.rand, m.think))
		if m.rand.IntN(64) > 0 {
			m.lead.Commit(ctx, runtime.Step{Writes: []kv.Write{write}})
			continue
		}
		hasty, giveUp := context.WithCancel(ctx)
		m.lead.Commit(hasty, runtime.Step{Writes: []kv.Write{write}})
		giveUp()
	}
	m.lead.Commit(ctx, runtime.Step{AsOf: asOf})
}
