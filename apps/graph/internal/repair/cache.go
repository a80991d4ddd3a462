package repair

import "golang.org/x/sync/errgroup"

// A cache keeps what was used lately, in two halves. Whatever is used goes into the young half. When that is full, the old
// half is dropped and the young half takes its place. So nothing leaves between two calls of rotate, and what does leave
// has not been used since the call before.
type cache[K comparable, V sized] struct {
	young, old map[K]V
	youngBytes int
}

// A sized value knows roughly how much memory it takes in a cache.
type sized interface{ bytes() int }

func (c *cache[K, V]) get(key K) (V, bool) {
	if value, ok := c.young[key]; ok {
		return value, true
	}
	value, ok := c.old[key]
	if ok {
		delete(c.old, key)
		c.put(key, value)
	}
	return value, ok
}

func (c *cache[K, V]) put(key K, value V) {
	if c.young == nil {
		c.young = map[K]V{}
	}
	c.young[key] = value
	c.youngBytes += value.bytes()
}

func (c *cache[K, V]) rotate() {
	clear(c.old)
	c.young, c.old, c.youngBytes = c.old, c.young, 0
}

// inParallel makes n requests, of which enough are under way at once to hide the round trip to the nearest node.
func inParallel(n int, request func(i int) error) error {
	const atOnce = 32
	if n == 1 {
		return request(0)
	}
	var group errgroup.Group
	group.SetLimit(atOnce)
	for i := range n {
		group.Go(func() error { return request(i) })
	}
	return group.Wait()
}
