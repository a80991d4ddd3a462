package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/internal/quorum"
	"github.com/mulligan-kv/mulligan/internal/rpc"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/wire"
)

type serverState string

const (
	stateUnreachable serverState = "unreachable"
	stateStarting    serverState = "starting"
	stateServing     serverState = "serving"
	stateCatchingUp  serverState = "catching up"
	stateAbsent      serverState = "absent"
	stateLeader      serverState = "leader"
	stateStandby     serverState = "standby"
)

type serverStatus struct {
	ID      int         `json:"id"`
	Address string      `json:"address"`
	State   serverState `json:"state"`
	Error   string      `json:"error,omitempty"`

	peer rpc.Peer
}

type clusterStatus struct {
	Name         string         `json:"name"`
	Ready        bool           `json:"ready"`
	Nodes        []serverStatus `json:"nodes"`
	Coordinators []serverStatus `json:"coordinators"`
}

var statusListing = listing[serverStatus]{
	header: []string{"SERVER", "ADDRESS", "STATE"},
	cells:  func(s serverStatus) []string { return []string{s.peer.String(), s.Address, string(s.State)} },
}

func newClusterStatusCommand() *cobra.Command {
	var file string
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "status",
		Short:   "Show how each server stands, and fail unless all are ready",
		Example: "  mulligan cluster status --cluster demo/cluster.toml",
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, err := loadCluster(file)
			if err != nil {
				return err
			}
			servers := probeServers(cmd.Context(), cfg)
			status := clusterStatus{Name: cfg.Name, Nodes: servers[:len(cfg.Nodes)], Coordinators: servers[len(cfg.Nodes):]}
			fault := status.consult(cmd.Context(), cfg)
			fault = cmp.Or(firstUnready(servers), fault)
			status.Ready = fault == nil
			out := newOutput(cmd.OutOrStdout(), asJSON)
			if asJSON {
				err = out.encoder.Encode(status)
			} else {
				err = statusListing.print(out, infallible(servers))
			}
			if err := out.finish(err); err != nil || status.Ready {
				return err
			}
			return fmt.Errorf("the cluster is not ready: %w", fault)
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return requireCluster(cmd, &file)
}

// probeServers asks each server's health service.
func probeServers(ctx context.Context, cfg rpc.Config) []serverStatus {
	all := make([]serverStatus, len(cfg.Servers()))
	var probing sync.WaitGroup
	for i, server := range cfg.Servers() {
		probing.Go(func() {
			s := serverStatus{ID: server.ID, Address: cfg.Address(server), State: stateStandby, peer: server}
			switch serving, err := rpc.Probe(ctx, cfg, server); {
			case err != nil:
				s.State, s.Error = stateUnreachable, err.Error()
			case server.Role == transport.RoleNode && serving:
				s.State = stateServing
			case server.Role == transport.RoleNode:
				s.State = stateStarting
			case serving:
				s.State = stateLeader
			}
			all[i] = s
		})
	}
	probing.Wait()
	return all
}

// consult asks the leader which nodes it counts on, and returns an error unless it would seat a client.
func (c *clusterStatus) consult(ctx context.Context, cfg rpc.Config) error {
	if !slices.ContainsFunc(c.Coordinators, func(s serverStatus) bool { return s.State == stateLeader }) {
		return errors.New("no coordinator leads")
	}
	net, err := rpc.Dial(ctx, cfg)
	if err != nil {
		return err
	}
	defer net.Close()
	session := net.Fabric().Connect(quorum.Config{}, nil)
	defer session.Close()
	leader, err := session.Coordinator(ctx)
	if err != nil {
		return err
	}
	for id := range c.Nodes {
		switch node := &c.Nodes[id]; {
		case node.State != stateServing:
		case quorum.Set(leader.Roster.Absent).Has(id):
			node.State = stateAbsent
		case quorum.Set(leader.Roster.Unread).Has(id):
			node.State = stateCatchingUp
		default: // the leader may not have heard yet that it lost its disk
			own, err := session.Ask(ctx, transport.Node(id), func(id uint64) transport.Message { return &wire.Admin{ID: id} })
			if err != nil {
				node.State, node.Error = stateUnreachable, fmt.Sprintf("%s: %v", node.Address, err)
			} else if own.Standing.Behind {
				node.State = stateCatchingUp
			}
		}
	}
	if leader.Behind {
		return errors.New("the leader is waiting for the nodes")
	}
	return nil
}

func firstUnready(servers []serverStatus) error {
	for _, s := range servers {
		switch s.State {
		case stateServing, stateLeader, stateStandby:
		case stateUnreachable:
			return fmt.Errorf("%v is unreachable at %s", s.peer, s.Error)
		default:
			return fmt.Errorf("%v is %s", s.peer, s.State)
		}
	}
	return nil
}
