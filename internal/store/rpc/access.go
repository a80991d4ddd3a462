package rpc

// This file has a server check each client's messages against its certificate, before any mailbox sees them.

import (
	"context"
	"crypto/x509"
	"fmt"
	"strings"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// A caller is who has opened a stream.
type caller struct {
	name, address string
	access        wire.Access
	isServer      bool
	// key is empty in plain text.
	key keyID
}

// callerOf tells who is at the other end of a stream. In plain text nobody has a name, and everybody is an admin.
func callerOf(ctx context.Context) caller {
	p, ok := peer.FromContext(ctx)
	if !ok {
		return caller{name: "unknown"}
	}
	info, _ := p.AuthInfo.(credentials.TLSInfo)
	if len(info.State.PeerCertificates) == 0 {
		return caller{name: "anonymous", address: p.Addr.String(), access: wire.AsAdmin}
	}
	cert := info.State.PeerCertificates[0]
	return caller{name: nameOf(cert), address: p.Addr.String(), access: accessOf(cert), isServer: cert.VerifyHostname(serverName) == nil, key: keyOf(cert)}
}

// subjectPrefix and the holder's name make a certificate's common name. Its organisational unit is the role.
const subjectPrefix = "Mulligan "

func nameOf(cert *x509.Certificate) string {
	return strings.TrimPrefix(cert.Subject.CommonName, subjectPrefix)
}

// accessOf takes a certificate that names no role for an admin's, as those of `cluster init` and of earlier releases are.
func accessOf(cert *x509.Certificate) wire.Access {
	if len(cert.Subject.OrganizationalUnit) == 0 {
		return wire.AsAdmin
	}
	access, _ := wire.ParseAccess(cert.Subject.OrganizationalUnit[0])
	return access
}

// A deed is one action of one client. A client repeats a message until it is answered, and the log is to have it once.
type deed struct {
	client transport.Addr
	need   wire.Need
}

// permit reports whether the caller of s may send e. If not, it answers with the role that is needed. It logs each refusal
// and each admin's action.
func (n *Net) permit(s *stream, e envelope) bool {
	if s.caller.access == wire.AsReader {
		wire.DropClock(e.msg)
	}
	formats := *n.formats.Load()
	need := formats.Needs(e.msg)
	allowed := s.caller.access >= need.Access
	if allowed && need.Access != wire.AsAdmin {
		return true
	}
	n.mu.RLock()
	_, here := n.boxes[e.to]
	n.mu.RUnlock()
	if !here { // a standby hears what is meant for the leader too, and says nothing
		return false
	}

	if this := (deed{e.from, need}); this != s.lastLogged {
		s.lastLogged = this
		who := []any{"caller", s.caller.name, "role", s.caller.access.String(), "from", s.caller.address, "action", need.Action}
		if allowed {
			n.cfg.Logger.Info("admin action", who...)
		} else {
			n.cfg.Logger.Warn("refused", who...)
		}
	}
	if allowed {
		return true
	}
	err := fmt.Errorf("%w: it takes the role %v to %s, and the certificate %q has the role %v", wire.ErrDenied, need.Access, need.Action, s.caller.name, s.caller.access)
	if denial := formats.Denial(e.msg, err); denial != nil {
		s.enqueue(formats, envelope{e.to, e.from, denial})
	}
	return false
}
