package kv

import (
	"iter"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
)

// A Range picks a page of keys. The zero value is every key, in ascending order.
type Range struct {
	// Prefix limits the page to the keys that start with it. After, if not empty, is the last key of the previous page, in
	// either direction. The page begins just past that key, which need not exist any more.
	Prefix, After string
	// Limit, unless it is zero, is the most keys in the page.
	Limit int
	// Reverse has the keys come in descending order.
	Reverse bool
}

// items yields the keys of r that are present. Walk is to visit every key that a scan asks for.
func (r Range) items(resolve Resolver, walk func(scan wire.Scan, visit func(key string, versions Versions) bool) error) iter.Seq2[Item, error] {
	return func(yield func(Item, error) bool) {
		span, err := wire.SpanOf(r.Prefix, r.After, r.Limit, r.Reverse)
		if err == nil {
			const leastPage = 64 // a page may be full of deletions
			scan, left := wire.Scan{Span: span}, r.Limit
			if r.Limit > 0 {
				scan.Limit = max(r.Limit, leastPage)
			}
			err = walk(scan, func(key string, versions Versions) bool {
				it := newItem(key, versions, resolve)
				if it.Value == nil {
					return true
				}
				left--
				return yield(it, nil) && left != 0
			})
		}
		if err != nil {
			yield(Item{}, err)
		}
	}
}
