package rpc

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// Version changes whenever a frame or a message does.
const Version = 8

// A hello opens a stream, from each end. It is JSON, so that any two versions can tell each other apart.
type hello struct {
	Version int
	From    Peer
	// StreamTo is the server that the caller wants a stream with, or nil in a greeting. Any other server
	// only answers the hello, so a call to an address that has changed hands displaces no stream there.
	StreamTo *Peer
	// Layout is nil from a client that has come to learn it.
	Layout *Layout
	// Membership comes from a server, since all the nodes in a client's file may have been replaced.
	Membership *wire.Membership
	// Revoked has all the revocations that the sender knows.
	Revoked []revocation `json:",omitempty"`
}

func (h hello) send(p pipe) error {
	data, err := json.Marshal(h)
	if err != nil {
		return err
	}
	return p.SendMsg((*frame)(&data))
}

func receiveHello(p pipe) (h hello, _ error) {
	var f frame
	if err := p.RecvMsg(&f); err != nil {
		return h, err
	}
	err := json.Unmarshal(f, &h)
	switch {
	case h.Version != 0 && h.Version != Version:
		return h, fmt.Errorf("protocol version %d cannot talk to version %d; run the same Mulligan everywhere", h.Version, Version)
	case err != nil || h.Version == 0:
		return h, errors.New("the stream did not begin with a hello")
	}
	return h, nil
}

// address returns where the sender's own file says that it is, or "" if the sender is not a server.
func (h hello) address() string {
	if h.Layout == nil || !h.Layout.Has(h.From) {
		return ""
	}
	return h.Layout.Address(h.From)
}

// added reports whether h comes from a node that was added to its own file.
func (h hello) added() bool {
	return h.From.Role == transport.RoleNode && h.From.ID >= h.Layout.Founders() && h.From.ID < min(len(h.Layout.Nodes), quorum.MaxNodes)
}

// agrees returns an error unless h comes from a process of the cluster l, which places keys alike.
func (h hello) agrees(l *Layout) error {
	switch theirs := h.Layout; {
	case theirs == nil:
		return errors.New("the peer names no cluster")
	case theirs.Name != l.Name || theirs.ID != l.ID:
		return fmt.Errorf("cluster %.80q (id %.40q) is not cluster %q (id %q); use the same cluster file everywhere", theirs.Name, theirs.ID, l.Name, l.ID)
	case theirs.Founders() != l.Founders() || theirs.Replicas != l.Replicas:
		return fmt.Errorf("%d nodes with N=%d are not %d with N=%d; use the same cluster file everywhere", theirs.Founders(), theirs.Replicas, l.Founders(), l.Replicas)
	case theirs.Placement != nil && !theirs.Placement.Fits(l.Founders()):
		return errors.New("the peer's placement of keys makes no sense")
	case theirs.Placement != nil && l.Placement != nil && !slices.Equal(theirs.Placement, l.Placement):
		return fmt.Errorf("keys are placed by the zones %v on one side and %v on the other; "+
			"remove the data directory of the server that is new, and start it while the others run", theirs.Placement, l.Placement)
	case h.From != Client && !l.Has(h.From) && !h.added():
		return fmt.Errorf("the cluster has no %v", h.From)
	}
	return nil
}
