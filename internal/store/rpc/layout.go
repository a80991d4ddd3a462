// Package rpc is a transport.Net between operating-system processes, over gRPC.
//
// Each pair of processes shares one stream. A client dials every server, and a node dials the
// coordinators and the nodes numbered below it. A stream opens with a hello each way, and then
// carries frames, each with all the messages that gathered while the last was written.
// A server that starts at a new address is found there by processes that have only the old one.
//
// A message is dropped if its stream is down or far behind, since the protocols above send again
// whatever still matters. A peer that sends what no working process would loses its stream.
package rpc

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/mulligan-kv/mulligan/internal/base/datadir"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// A Layout is what every process knows of its cluster, and what any server tells a client.
type Layout struct {
	Name, ID string
	// Nodes and Coordinators are addresses, by id.
	Nodes, Coordinators []string
	// NodeRegions and CoordinatorRegions are names, by id. One that is missing or empty is as in transport.NewMap.
	NodeRegions, CoordinatorRegions []string
	// Added counts the last of the Nodes, which came after the cluster was made. Removed has those that are to go, or have gone.
	Added   int
	Removed quorum.Set
	// Placement has the zones of the others. It is nil in a client that has yet to hear it from a server.
	Placement datadir.Placement
	// Replicas is N. R and W are the default quorums, or zero for a majority.
	Replicas, R, W int
	// Network has the delays added between servers.
	Network transport.Delays
}

// A Peer is a process: a server by its role and id, or any process of clients.
type Peer struct {
	Role transport.Role
	ID   int
}

// Client is a process that serves nothing.
var Client = Peer{Role: transport.RoleClient}

func (p Peer) String() string {
	switch p.Role {
	case transport.RoleNode:
		return fmt.Sprint("node ", p.ID)
	case transport.RoleCoordinator:
		return fmt.Sprint("coordinator ", p.ID)
	}
	return "a client"
}

// hosts reports whether the mailbox a can be in process p. Nodes have clients too, to copy with.
func (p Peer) hosts(a transport.Addr) bool {
	switch a.Role {
	case transport.RoleNode:
		return p.Role == a.Role && a == transport.Node(p.ID)
	case transport.RoleCoordinator:
		return p.Role == a.Role && a == transport.Coordinator
	}
	return a.Role == transport.RoleClient
}

// dials reports whether it is up to the server caller to open the stream between it and callee.
func dials(caller, callee Peer) bool {
	return caller.Role == transport.RoleNode &&
		(callee.Role == transport.RoleCoordinator || callee.Role == transport.RoleNode && callee.ID < caller.ID)
}

// Servers returns the nodes and then the coordinators.
func (l *Layout) Servers() (all []Peer) {
	for id := range l.Nodes {
		all = append(all, Peer{transport.RoleNode, id})
	}
	for id := range l.Coordinators {
		all = append(all, Peer{transport.RoleCoordinator, id})
	}
	return all
}

// Founders returns how many nodes the cluster was made with.
func (l *Layout) Founders() int { return len(l.Nodes) - l.Added }

// Has reports whether p is one of the servers.
func (l *Layout) Has(p Peer) bool { return slices.Contains(l.Servers(), p) }

// HasRemoved reports whether p is a node that the file marks as removed.
func (l *Layout) HasRemoved(p Peer) bool { return p.Role == transport.RoleNode && l.Removed.Has(p.ID) }

// Map returns where the servers are. Those that do not say are in the regions of a simulated network.
func (l *Layout) Map(simulated transport.Delays) transport.Map {
	nodes, coordinators := make([]string, len(l.Nodes)), make([]string, len(l.Coordinators))
	copy(nodes, l.NodeRegions)
	copy(coordinators, l.CoordinatorRegions)
	return transport.NewMap(nodes, coordinators, max(3, len(l.Network.RoundTrip), len(simulated.RoundTrip)))
}

// Address returns where a server is reached.
func (l *Layout) Address(server Peer) string {
	if server.Role == transport.RoleNode {
		return l.Nodes[server.ID]
	}
	return l.Coordinators[server.ID]
}

// Check returns an error unless the cluster can work. With remote, it may reach beyond loopback.
func (l *Layout) Check(remote bool) error {
	switch n := len(l.Nodes); {
	case l.Name == "":
		return errors.New("the cluster needs a name")
	case n < 1 || n > quorum.MaxNodes:
		return fmt.Errorf("a cluster has from 1 to %d nodes, not %d", quorum.MaxNodes, n)
	case len(l.Coordinators) < 1 || len(l.Coordinators) > quorum.MaxNodes:
		return fmt.Errorf("a cluster has from 1 to %d coordinators, not %d", quorum.MaxNodes, len(l.Coordinators))
	case l.Replicas < 1 || l.Added < 0 || l.Replicas > l.Founders():
		return fmt.Errorf("%d replicas do not fit on %d nodes", l.Replicas, l.Founders())
	case l.R < 0 || l.W < 0 || max(l.R, l.W) > l.Replicas:
		return fmt.Errorf("the quorums R=%d and W=%d are impossible with N=%d replicas", l.R, l.W, l.Replicas)
	}
	taken := map[string]Peer{}
	for _, server := range l.Servers() {
		address := l.Address(server)
		if err := CheckAddress(address, remote); err != nil {
			return fmt.Errorf("%v: %w", server, err)
		}
		if l.HasRemoved(server) { // its address is free for another
			continue
		}
		if other, ok := taken[address]; ok {
			return fmt.Errorf("%v and %v have the same address, %s", other, server, address)
		}
		taken[address] = server
	}
	return nil
}

// CheckAddress returns an error unless address is a host and a port, on loopback unless remote.
func CheckAddress(address string, remote bool) error {
	host, port, err := net.SplitHostPort(address)
	if n, _ := strconv.Atoi(port); err != nil || host == "" || n < 1 || n > 65535 {
		return fmt.Errorf("address %q is not HOST:PORT, with a port from 1 to 65535", address)
	}
	if !remote && !Loopback(host) {
		return fmt.Errorf("%s is not on loopback, so it needs mutual TLS (tls = true) or else an explicit --insecure (insecure = true)", address)
	}
	return nil
}

// Loopback reports whether host is this machine's own, without looking it up.
func Loopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && ip.IsLoopback()
}

// hostOf returns the host of a sound address, in one spelling.
func hostOf(address string) string {
	host, _, _ := net.SplitHostPort(strings.ToLower(address))
	if host == "localhost" || host == "::1" {
		return "127.0.0.1"
	}
	return host
}
