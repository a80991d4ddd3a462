package etcd

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc/connectivity"

	"github.com/mulligan-kv/mulligan/internal/store/clusterfile"
)

const (
	checkEvery = 500 * time.Millisecond
	// troubleAfter is how long a member must fail before it is named. Sound members fail too while etcd elects a leader.
	troubleAfter = 2 * time.Second
)

// Troubles returns a sentence for each member that the client avoids, with the member's address and the cause. It does not block.
func (c *Client) Troubles() []string {
	var troubles []string
	for _, m := range c.members {
		if trouble := m.trouble.Load(); trouble != nil {
			troubles = append(troubles, *trouble)
		}
	}
	return troubles
}

// Probe checks each member that the cluster file names, within 2 s, and returns sentences like those of [Client.Troubles].
// If the file's password or certificates cannot be read, the only sentence says so. A cluster without etcd has none.
func Probe(ctx context.Context, f *clusterfile.File) []string {
	if len(f.Etcd) == 0 {
		return nil
	}
	cfg, err := LoadConfig(f)
	if err != nil {
		return []string{fmt.Sprintf("etcd was not checked: %v", err)}
	}
	troubles := make([]string, len(cfg.Members))
	var checking sync.WaitGroup
	for i, address := range cfg.Members {
		checking.Go(func() {
			m, err := dialMember(address, cfg)
			if err != nil {
				troubles[i] = err.Error()
				return
			}
			defer m.close()
			troubles[i] = m.check(ctx)
		})
	}
	checking.Wait()
	return slices.DeleteFunc(troubles, func(trouble string) bool { return trouble == "" })
}

// watch keeps m.trouble up to date until ctx ends.
func (m *member) watch(ctx context.Context, log *slog.Logger) {
	ticker := time.NewTicker(checkEvery)
	defer ticker.Stop()
	var failingSince time.Time // zero if the last check passed
	for {
		began := time.Now()
		trouble := m.check(ctx)
		if ctx.Err() != nil {
			return
		}
		if trouble == "" {
			failingSince = time.Time{}
		} else if failingSince.IsZero() {
			failingSince = began
		}
		if trouble == "" || time.Since(failingSince) >= troubleAfter {
			m.setTrouble(trouble, log)
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

// setTrouble records the member's trouble, or that it has none, and logs a change from good to bad or back.
func (m *member) setTrouble(trouble string, log *slog.Logger) {
	wasBad := m.trouble.Load() != nil
	if trouble == "" {
		m.trouble.Store(nil)
		if wasBad {
			log.Info("an etcd member is back", "member", m.address)
		}
		return
	}
	m.trouble.Store(&trouble)
	if !wasBad {
		log.Warn("avoiding an etcd member", "member", m.address, "cause", trouble)
	}
}

// check returns a sentence on what is wrong with the member, or "" if nothing is. It makes a linearizable read,
// which only a member that is in touch with a majority can serve.
func (m *member) check(ctx context.Context) string {
	ctx, cancel := context.WithTimeout(ctx, troubleAfter)
	defer cancel()
	_, err := ask(ctx, m, func(ctx context.Context, m *member) (*clientv3.GetResponse, error) {
		return m.kv.Get(ctx, m.cfg.Prefix+"leader/", clientv3.WithCountOnly())
	})
	if err == nil {
		return ""
	}
	if m.conn.GetState() == connectivity.TransientFailure {
		if fault := diagnose(ctx, m.address, m.cfg.TLS); fault != "" {
			return fmt.Sprintf("etcd member %s %s", m.address, fault)
		}
	}
	return m.describe(err)
}
