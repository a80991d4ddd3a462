// Package servers starts a cluster's servers as child processes, and finds how they stand.
package servers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/rpc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

type serverState string

const (
	stateUnreachable serverState = "unreachable"
	stateStarting    serverState = "starting"
	stateServing     serverState = "serving"
	stateCatchingUp  serverState = "catching up"
	stateAbsent      serverState = "absent"
	stateJoining     serverState = "joining"
	stateLeaving     serverState = "leaving"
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

// A Status tells how a cluster stands.
type Status struct {
	Name         string         `json:"name"`
	Ready        bool           `json:"ready"`
	Nodes        []serverStatus `json:"nodes"`
	Coordinators []serverStatus `json:"coordinators"`
	Move         *move          `json:"move,omitempty"`
	// WaitingFor is empty unless commits have stalled.
	WaitingFor []holdup `json:"waiting_for,omitempty"`
	Warnings   []string `json:"warnings,omitempty"`
}

// A holdup is someone that commits are waiting for.
type holdup struct {
	Who      string  `json:"who"`
	Why      string  `json:"why"`
	WaitedMS float64 `json:"waited_ms,omitempty"`
}

func (h holdup) String() string {
	if h.WaitedMS == 0 {
		return h.Who + " " + h.Why
	}
	return fmt.Sprintf("%s %s (%.1f s)", h.Who, h.Why, h.WaitedMS/1000)
}

// noteHealth takes in the leader's words, which quote the names of clients and jobs.
func (c *Status) noteHealth(health wire.Health) {
	for _, h := range health.Holdups {
		c.WaitingFor = append(c.WaitingFor, holdup{text.Printable(h.Who), text.Printable(h.Why), render.Milliseconds(h.For)})
	}
	for _, warning := range health.Warnings {
		c.Warnings = append(c.Warnings, text.Printable(warning))
	}
}

// Print writes c as JSON, or its servers as a table, and finishes out.
func (c *Status) Print(out *render.Output) error {
	if out.JSON {
		return out.Finish(out.Encoder.Encode(c))
	}
	t := render.NewTable(out, "", "SERVER", "ADDRESS", "STATE", "REGION", "MS TO EACH NODE")
	for _, s := range slices.Concat(c.Nodes, c.Coordinators) {
		_ = t.Row(s.peer.String(), s.Address, string(s.State), s.Region, c.describeTrips(s.RoundTrips)) // the output remembers an error
	}
	err := t.Flush()
	if err == nil && c.Move != nil {
		_, err = fmt.Fprintf(out, "\n%v\n", c.Move)
	}
	if len(c.WaitingFor) > 0 {
		out.Linef("\nCommits are waiting:")
	}
	for _, h := range c.WaitingFor {
		out.Linef("  %v", h)
	}
	return out.Finish(err)
}

// Probe returns how the cluster stands, and why it is not ready if it is not.
func Probe(ctx context.Context, cfg rpc.Config) (Status, error) {
	all := probeServers(ctx, cfg)
	status := Status{Name: cfg.Name, Nodes: slices.Clip(all[:len(cfg.Nodes)]), Coordinators: all[len(cfg.Nodes):]}
	fault := status.consult(ctx, cfg)
	status.Nodes = slices.DeleteFunc(status.Nodes, func(s serverStatus) bool { return cfg.Removed.Has(s.ID) && s.State == stateUnreachable })
	if fault = cmp.Or(firstUnready(slices.Concat(status.Nodes, status.Coordinators)), fault); fault == nil && status.Move != nil {
		fault = errors.New(status.Move.String())
	}
	status.Ready, status.Warnings = fault == nil, append(status.Warnings, status.judgeCoordinator()...)
	return status, fault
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

// Led reports whether some coordinator leads.
func (c *Status) Led() bool {
	return slices.ContainsFunc(c.Coordinators, func(s serverStatus) bool { return s.State == stateLeader })
}

// consult asks the leader which nodes it counts on, and returns an error unless it would register a client and is committing.
func (c *Status) consult(ctx context.Context, cfg rpc.Config) error {
	if !c.Led() {
		return errors.New("no coordinator leads")
	}
	net, err := rpc.Dial(ctx, cfg)
	if err != nil {
		return err
	}
	defer net.Close()
	session := net.Fabric().Connect(quorum.Config{}, nil)
	defer session.Close()
	reply, err := session.Ask(ctx, transport.Coordinator, func(id uint64) transport.Message { return &wire.Status{ID: id, Checkup: true} })
	if err != nil {
		return fmt.Errorf("the coordinator: %w", err)
	}
	leader := reply.Standing
	c.noteHealth(leader.Health)
	for i := range c.Coordinators {
		if c.Coordinators[i].State == stateLeader {
			c.Coordinators[i].RoundTrips = tripsInMS(leader.RoundTrips)
		}
	}
	members := session.Ring().Membership
	c.follow(members)
	var asking sync.WaitGroup
	for i := range c.Nodes {
		if node := &c.Nodes[i]; node.State == stateServing {
			asking.Go(func() { node.consult(ctx, session, leader.Roster) })
		}
	}
	asking.Wait()
	c.noteMove(members, leader.Move)
	if len(c.WaitingFor) > 0 {
		return fmt.Errorf("commits are waiting: %v", c.WaitingFor[0])
	} else if leader.Behind {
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

func tripsInMS(trips []time.Duration) []*float64 {
	ms := make([]*float64, len(trips))
	for node, trip := range trips {
		if trip >= 0 {
			ms[node] = new(render.Milliseconds(trip))
		}
	}
	return ms
}

func (c *Status) describeTrips(ms []*float64) string {
	var cells []string
	for _, node := range c.Nodes {
		if node.ID < len(ms) && ms[node.ID] != nil {
			cells = append(cells, fmt.Sprintf("%.1f", *ms[node.ID]))
		} else if len(ms) > 0 {
			cells = append(cells, "?")
		}
	}
	return strings.Join(cells, " ")
}

// farthest returns the server's longest round trip to a node, if it has measured them all.
func (s serverStatus) farthest(nodes []serverStatus) (ms float64, ok bool) {
	for _, node := range nodes {
		if node.ID >= len(s.RoundTrips) || s.RoundTrips[node.ID] == nil {
			return 0, false
		}
		ms = max(ms, *s.RoundTrips[node.ID])
	}
	return ms, true
}

// judgeCoordinator warns if the leader is much further from its farthest node than it need be. Every verdict and every
// commit waits for that round trip.
func (c *Status) judgeCoordinator() (warnings []string) {
	for _, leader := range c.Coordinators {
		here, measured := leader.farthest(c.Nodes)
		best, region := here, ""
		for _, node := range c.Nodes {
			if there, ok := node.farthest(c.Nodes); ok && there < best {
				best, region = there, node.Region
			}
		}
		if measured && here > 1.2*best+5 {
			warnings = append(warnings, text.Printable(fmt.Sprintf(
				"%v is badly placed: its farthest node is %.0f ms away, and from region %s that would be %.0f ms", leader.peer, here, region, best)))
		}
	}
	return warnings
}
