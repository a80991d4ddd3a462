// Package local reads what is committed from the nearest replicas: one state at a time with a [View], or each commit in turn
// with [Site.Watch]. It asks no node farther away than it must, and never the coordinator.
//
// It promises that what it shows is never undone, and that a site's views never go back in time.
package local

import (
	"context"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
)

// Sites has one process's Site in each region that it stands in for.
type Sites struct {
	fabric *quorum.Fabric
	ctx    context.Context
	stop   context.CancelCauseFunc

	mu    sync.Mutex
	sites map[int]*Site
}

// NewSites returns sites that last until ctx ends. They must be closed.
func NewSites(ctx context.Context, fabric *quorum.Fabric) *Sites {
	s := &Sites{fabric: fabric, sites: map[int]*Site{}}
	s.ctx, s.stop = context.WithCancelCause(ctx)
	return s
}

// In returns the site in a region.
func (s *Sites) In(region int) *Site {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sites[region] == nil {
		s.sites[region] = &Site{fabric: s.fabric, region: region, ctx: s.ctx, batches: map[cohort]*batch{}}
	}
	return s.sites[region]
}

// Close ends the views and watchers with cause.
func (s *Sites) Close(cause error) {
	s.stop(cause)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, site := range s.sites {
		site.close()
	}
}

// A Site is a process's reader in one region. It is safe for concurrent use, and connects when it is first read.
type Site struct {
	fabric *quorum.Fabric
	region int
	ctx    context.Context

	polling sync.WaitGroup

	mu        sync.Mutex
	session   *quorum.Session
	committed hlc.Stamp
	// A node that has failed is asked last until its time. Until cutOffUntil, no node is expected to be in touch with the coordinator.
	avoided     [quorum.MaxNodes]time.Time
	cutOffUntil time.Time
	batches     map[cohort]*batch // that have yet to be sent
}

// Committed returns a stamp that covers every commit which the site has been told of.
func (s *Site) Committed() hlc.Stamp {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.committed
}

// Tell notes that everything up to stamp is committed.
func (s *Site) Tell(stamp hlc.Stamp) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.committed = hlc.Max(s.committed, stamp)
}

func (s *Site) connect() (*quorum.Session, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		return nil, context.Cause(s.ctx)
	}
	if s.session == nil {
		s.session = s.fabric.Connect(quorum.Config{Region: s.region}, nil)
	}
	return s.session, nil
}

// close needs s.ctx to have ended.
func (s *Site) close() {
	s.mu.Lock()
	session := s.session
	s.session = nil
	s.mu.Unlock()
	if session != nil {
		session.Close()
	}
	s.polling.Wait()
}
