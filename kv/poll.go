package kv

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/mulligan-kv/mulligan/internal/quorum"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/wire"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// A poll is what came of putting one question to several nodes. Each has a reply or an error.
type poll struct {
	answered quorum.Set
	replies  [MaxNodes]*wire.Reply
	errs     [MaxNodes]error
}

// ask puts question to nodes, all at once.
func ask(ctx context.Context, session *quorum.Session, nodes quorum.Set, question wire.Admin) *poll {
	p := &poll{}
	var asking sync.WaitGroup
	for node := range nodes.All() {
		asking.Go(func() {
			reply, err := session.Ask(ctx, transport.Node(node), func(id uint64) transport.Message {
				q := question
				q.ID = id
				return &q
			})
			if err != nil {
				p.errs[node] = fmt.Errorf("node %d: %w", node, err)
			} else {
				p.replies[node] = reply
			}
		})
	}
	asking.Wait()
	for node := range nodes.All() {
		if p.errs[node] == nil {
			p.answered |= quorum.Only(node)
		}
	}
	return p
}

// err returns the first error, if any node has one.
func (p *poll) err() error { return cmp.Or(p.errs[:]...) }

// refused reports whether err is a node's answer, as against the lack of one.
func refused(err error) bool {
	_, ok := errors.AsType[*wire.Refusal](err)
	return ok
}

// A holding is a kept snapshot, and the nodes that have a copy.
type holding struct {
	snapshot.Kept
	keepers quorum.Set
}

// holdings returns the snapshots in a poll of standings whose names match, the most copied first.
func (p *poll) holdings(match func(name string) bool) (all []holding) {
	for node := range p.answered.All() {
		for _, k := range p.replies[node].Standing.Kept {
			if i := slices.IndexFunc(all, func(h holding) bool { return h.Same(k) }); i >= 0 {
				all[i].keepers |= quorum.Only(node)
			} else if match(k.Name) {
				all = append(all, holding{k, quorum.Only(node)})
			}
		}
	}
	slices.SortStableFunc(all, func(a, b holding) int { return b.keepers.Len() - a.keepers.Len() })
	return all
}
