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
	Region  string      `json:"region"`
	State   serverState `json:"state"`
	// RoundTrips has the server's own to each node, or null where it has measured none.
	RoundTrips []*float64 `json:"round_trips_ms,omitempty"`
	Error      string     `json:"error,omitempty"`

	peer rpc.Peer
}

type clusterStatus struct {
	Name         string         `json:"name"`
	Ready        bool           `json:"ready"`
	Nodes        []serverStatus `json:"nodes"`
	Coordinators []serverStatus `json:"coordinators"`
	Warnings     []string       `json:"warnings,omitempty"`
}

var statusListing = listing[serverStatus]{
	header: []string{"SERVER", "ADDRESS", "STATE", "REGION", "MS TO EACH NODE"},
	cells: func(s serverStatus) []string {
		return []string{s.peer.String(), s.Address, string(s.State), s.Region, describeTrips(s.RoundTrips)}
	},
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
			if status.Warnings = status.judgeCoordinator(); !asJSON {
				defer func() {
					for _, warning := range status.Warnings {
						cmd.PrintErrln("warning:", warning)
					}
				}()
			}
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
	where := cfg.Map(cfg.Network)
	regions := slices.Concat(where.Nodes, where.Coordinators)
	var probing sync.WaitGroup
	for i, server := range cfg.Servers() {
		probing.Go(func() {
			s := serverStatus{ID: server.ID, Address: cfg.Address(server), Region: where.Regions[regions[i]], State: stateStandby, peer: server}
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
	for i := range c.Coordinators {
		if c.Coordinators[i].State == stateLeader {
			c.Coordinators[i].RoundTrips = tripsInMS(leader.RoundTrips)
		}
	}
	var asking sync.WaitGroup
	for id := range c.Nodes {
		if node := &c.Nodes[id]; node.State == stateServing {
			asking.Go(func() { node.consult(ctx, session, leader.Roster) })
		}
	}
	asking.Wait()
	if leader.Behind {
		return errors.New("the leader is waiting for the nodes")
	}
	return nil
}

// consult asks a node too, since the leader may not have heard yet that it lost its disk.
func (s *serverStatus) consult(ctx context.Context, session *quorum.Session, roster wire.Roster) {
	own, err := session.Ask(ctx, transport.Node(s.ID), func(id uint64) transport.Message { return &wire.Admin{ID: id} })
	switch {
	case quorum.Set(roster.Absent).Has(s.ID):
		s.State = stateAbsent
	case quorum.Set(roster.Unread).Has(s.ID) || err == nil && own.Standing.Behind:
		s.State = stateCatchingUp
	case err != nil:
		s.State, s.Error = stateUnreachable, fmt.Sprintf("%s: %v", s.Address, err)
	}
	if err == nil {
		s.RoundTrips = tripsInMS(own.Standing.RoundTrips)
	}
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
