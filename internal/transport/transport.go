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

// A Role is a kind of process.
type Role uint8

// The roles.
const (
	RoleNode Role = iota + 1
	RoleCoordinator
	RoleClient
)

// An Addr names a mailbox.
type Addr struct {
	Role Role
	// Region is where a client is, for a simulated network to delay it by. A server's is in the Map.
	Region uint8
	ID     uint64
}

// Coordinator is the coordinator's address.
var Coordinator = Addr{Role: RoleCoordinator}

// Node returns the address of node id.
func Node(id int) Addr { return Addr{Role: RoleNode, ID: uint64(id)} }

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
}

// A Link is one process's end of a Net.
type Link interface {
	// Serve starts delivering messages to h. It is called once.
	Serve(h Handler)
	Send(to Addr, m Message)
	// Holds reports whether a message from sender has arrived, and is waiting for the handler or is being handled.
	// Messages that waited together count until the last of them has been handled.
	Holds(sender Addr) bool
	// Now reads the process's physical clock, which may be wrong.
	Now() time.Time
	// Close returns once the handler has returned for the last time.
	Close()
}
