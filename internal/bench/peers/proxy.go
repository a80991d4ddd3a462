package main

import (
	"context"

	"github.com/mulligan-kv/mulligan/internal/bench"
)

// route returns the address by which a client in one region reaches a server in another.
func (r *rig) route(from, to int, server string) (string, error) {
	oneWay := r.network.Between(from, to) / 2
	if oneWay == 0 {
		return server, nil // a proxy would only cost the peer processor time
	}
	return r.listen(bench.Proxy{OneWay: oneWay}, server)
}

// listen serves p in front of server until the rig closes, and returns its address.
func (r *rig) listen(p bench.Proxy, server string) (string, error) {
	open, stop := context.WithCancel(context.Background())
	r.atEnd(stop)
	return p.Listen(open, server)
}
