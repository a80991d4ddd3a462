// Package transport carries messages between the processes of a cluster, and
// gives each its clock. Processes share nothing else.
//
// A message arrives after its link's delay, in the order sent, at most once. The
// protocols above assume less: that it may be lost, repeated or overtaken. Send
// never blocks, and a message belongs to nobody once sent: neither side may
// change it.
package transport

import (
	"fmt"
	"time"
)

// Regions is the number of regions in a network.
const Regions = 3

// A Role is a kind of process.
type Role uint8

// The roles.
const (
	RoleNode Role = iota + 1
	RoleCoordinator
	RoleClient
)

// An Addr names a mailbox and says where it is.
type Addr struct {
	Role   Role
	Region uint8
	ID     uint64
}

// Coordinator is the coordinator's address.
var Coordinator = Addr{Role: RoleCoordinator}

// Node returns the address of node id.
func Node(id int) Addr { return Addr{RoleNode, uint8(id % Regions), uint64(id)} }

func (a Addr) String() string {
	switch a.Role {
	case RoleNode:
		return fmt.Sprintf("node %d", a.ID)
	case RoleCoordinator:
		return "coordinator"
	default:
		return fmt.Sprintf("client %x", a.ID)
	}
}

// A Kind tells the types of message apart.
type Kind uint8

// A Message is anything that one process says to another.
type Message interface {
	Kind() Kind
}

// A Handler receives a mailbox's messages, one at a time.
type Handler func(from Addr, m Message)

// A Net connects processes.
type Net interface {
	// Listen opens the mailbox addr, whose messages wait until Link.Serve.
	Listen(addr Addr) Link
	// NewClient returns an unused client address in region.
	NewClient(region int) Addr
	// Profile returns the delays that the net adds.
	Profile() Profile
}

// A Link is one process's end of a Net.
type Link interface {
	// Serve starts delivering messages to h. It is called once.
	Serve(h Handler)
	Send(to Addr, m Message)
	// Now reads the process's physical clock, which may be wrong.
	Now() time.Time
	// Close returns once the handler has returned for the last time.
	Close()
}

// A Profile describes the delays and the clocks of a simulated network.
type Profile struct {
	RoundTrip [Regions][Regions]time.Duration
	Jitter    time.Duration
	Skew      time.Duration
}

// Farthest returns the longest round trip, jitter included.
func (p Profile) Farthest() time.Duration {
	var longest time.Duration
	for _, row := range p.RoundTrip {
		for _, rtt := range row {
			longest = max(longest, rtt)
		}
	}
	return longest + 2*p.Jitter
}

// Patience returns how long to wait for an answer before asking again.
func (p Profile) Patience() time.Duration { return 2*p.Farthest() + 200*time.Millisecond }

// Lease returns how long a peer may be silent before it is given up.
func (p Profile) Lease() time.Duration { return 3*time.Second + 4*p.Patience() }

// Pace returns the interval between heartbeats: short beside the network's own delay,
// yet long enough that so many senders do not drown their receiver.
func (p Profile) Pace(senders int) time.Duration {
	return max(time.Millisecond, p.Farthest()/32, time.Duration(senders)*100*time.Microsecond)
}
