package quorum

import (
	"context"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
)

// Pages is one node's answer to a scan or a replay. Each page costs a round trip, so the pages of several nodes are fetched
// side by side, and the next is fetched while the last is being used. It must be closed.
type Pages struct {
	ctx    context.Context
	cancel context.CancelFunc
	ask    func(ctx context.Context, last *wire.Reply) (*wire.Reply, error)
	ahead  bool

	last   *wire.Reply
	coming chan fetchedPage // nil unless a page has been asked for
}

type fetchedPage struct {
	page *wire.Reply
	err  error
}

// NewPages asks for the first page. Ask fetches the page that follows last, which has keys, or the first if last is nil. Unless
// ahead is set, no later page is asked for before it is needed.
func NewPages(ctx context.Context, ask func(ctx context.Context, last *wire.Reply) (*wire.Reply, error), ahead bool) *Pages {
	p := &Pages{ask: ask, ahead: ahead}
	p.ctx, p.cancel = context.WithCancel(ctx)
	p.fetch()
	return p
}

func (p *Pages) fetch() {
	coming, last := make(chan fetchedPage, 1), p.last
	p.coming = coming
	go func() {
		page, err := p.ask(p.ctx, last)
		coming <- fetchedPage{page, err}
	}()
}

func (p *Pages) hasMore() bool { return p.last != nil && p.last.More && len(p.last.Keys) > 0 }

// Next returns the next page, or nil after the last one or an error.
func (p *Pages) Next() (*wire.Reply, error) {
	if p.coming == nil && !p.hasMore() {
		return nil, nil
	} else if p.coming == nil {
		p.fetch()
	}
	fetched := <-p.coming
	p.last, p.coming = fetched.page, nil
	if fetched.err != nil {
		p.last = nil
	}
	if p.ahead && p.hasMore() {
		p.fetch()
	}
	return p.last, fetched.err
}

// Close gives up the page that is on its way.
func (p *Pages) Close() {
	p.cancel()
	if p.coming != nil {
		<-p.coming
	}
}

// PageBytes returns the size of page that keeps a reader busy for the longest round trip. It is zero if a usual page does.
func (s *Session) PageBytes() int {
	const bytesPerMillisecond, usual = 48 << 10, 1 << 20
	bytes := int(s.Timing().Farthest/time.Millisecond) * bytesPerMillisecond
	if bytes <= usual {
		return 0
	}
	return min(bytes, wire.MaxPageBytes)
}
