package quorum

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// A Poll is what came of putting one question to several nodes. Each has a reply or an error.
type Poll struct {
	Answered Set
	Replies  [MaxNodes]*wire.Reply
	Errors   [MaxNodes]error
}

// AskAll puts question to nodes, all at once.
func AskAll(ctx context.Context, session *Session, nodes Set, question wire.Admin) *Poll {
	p := &Poll{}
	var asking sync.WaitGroup
	for node := range nodes.All() {
		asking.Go(func() {
			reply, err := session.Ask(ctx, transport.Node(node), func(id uint64) transport.Message {
				q := question
				q.ID = id
				return &q
			})
			if err != nil {
				p.Errors[node] = fmt.Errorf("node %d: %w", node, err)
			} else {
				p.Replies[node] = reply
			}
		})
	}
	asking.Wait()
	for node := range nodes.All() {
		if p.Errors[node] == nil {
			p.Answered |= Only(node)
		}
	}
	return p
}

// Err returns the first error, if any node has one.
func (p *Poll) Err() error { return cmp.Or(p.Errors[:]...) }

// Refused reports whether err is a node's answer, as against the lack of one.
func Refused(err error) bool {
	_, ok := errors.AsType[*wire.Refusal](err)
	return ok
}

// A Copies is a kept snapshot, and the nodes that have a copy.
type Copies struct {
	snapshot.Kept
	Keepers Set
}

// Kept returns the snapshots in a poll of standings whose names match, the most copied first.
func (p *Poll) Kept(match func(name string) bool) (all []Copies) {
	for node := range p.Answered.All() {
		for _, k := range p.Replies[node].Standing.Kept {
			if i := slices.IndexFunc(all, func(h Copies) bool { return h.Same(k) }); i >= 0 {
				all[i].Keepers |= Only(node)
			} else if match(k.Name) {
				all = append(all, Copies{k, Only(node)})
			}
		}
	}
	slices.SortStableFunc(all, func(a, b Copies) int { return b.Keepers.Len() - a.Keepers.Len() })
	return all
}
