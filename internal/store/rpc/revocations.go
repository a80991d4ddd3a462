package rpc

// A revocation is signed by the cluster's authority, so anyone may pass it on and nobody can forge one. Each hello carries
// all that its sender knows, and a server that learns of a new one greets the other servers. So it is enough to tell one.
//
// It names a key, and not a serial number as an X.509 list would. Renewal gives one key several certificates.

import (
	"cmp"
	"crypto"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/mulligan-kv/mulligan/internal/base/datadir"
)

// RevocationsFile is in the folder of the certificates, and in each server's data directory.
const RevocationsFile = "revoked-certificates.json"

// A keyID is the SHA-256 of a certificate's public key, in hexadecimal.
type keyID string

func keyOf(cert *x509.Certificate) keyID {
	sum := sha256.Sum256(cert.RawSubjectPublicKeyInfo)
	return keyID(hex.EncodeToString(sum[:]))
}

type revocation struct {
	Name      string `json:"name"`
	Key       keyID  `json:"key"`
	Signature []byte `json:"signature"`
}

func (r revocation) signedText() []byte {
	return fmt.Appendf(nil, "Mulligan revokes the key %s of %s", r.Key, r.Name)
}

func newRevocation(cert *x509.Certificate, authority crypto.Signer) (r revocation, err error) {
	r = revocation{Name: nameOf(cert), Key: keyOf(cert)}
	digest := sha256.Sum256(r.signedText())
	r.Signature, err = authority.Sign(rand.Reader, digest[:], crypto.SHA256)
	return r, err
}

func (r revocation) isSignedBy(authority *x509.Certificate) bool {
	algorithm := x509.ECDSAWithSHA256
	if authority.PublicKeyAlgorithm == x509.RSA {
		algorithm = x509.SHA256WithRSA
	}
	return authority.CheckSignature(algorithm, r.signedText(), r.Signature) == nil
}

// revocations only ever grow. One that has been shared is not changed in place.
type revocations map[keyID]revocation

func revocationsOf(list []revocation) revocations {
	all := revocations{}
	for _, r := range list {
		all[r.Key] = r
	}
	return all
}

func (rs revocations) list() (list []revocation) {
	for _, key := range slices.Sorted(maps.Keys(rs)) {
		list = append(list, rs[key])
	}
	return list
}

// readRevocations returns none if there is no such file.
func readRevocations(path string) (list []revocation, _ error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err == nil {
		err = json.Unmarshal(data, &list)
	}
	if err != nil {
		return nil, fmt.Errorf("the revoked certificates in %s: %w", path, err)
	}
	return list, nil
}

func writeRevocations(path string, list []revocation) error {
	data, err := json.MarshalIndent(list, "", "  ")
	if err != nil {
		return err
	}
	return datadir.WriteFile(path, append(data, '\n'))
}

// revoked returns all that are known. There are none in plain text.
func (c *Credentials) revoked() revocations {
	if c == nil {
		return nil
	}
	return *c.known.Load()
}

// learn takes in those revocations that the cluster's authority has signed.
func (c *Credentials) learn(list []revocation) {
	if c == nil {
		return
	}
	c.learning.Lock()
	defer c.learning.Unlock()
	var more revocations
	for _, r := range list {
		if _, known := c.revoked()[r.Key]; known {
			continue
		}
		if !slices.ContainsFunc(c.authorities, r.isSignedBy) {
			continue
		}
		if more == nil {
			more = maps.Clone(c.revoked())
		}
		more[r.Key] = r
	}
	if more != nil {
		c.known.Store(&more)
	}
}

// checkNotRevoked returns an error if a caller's certificate has been revoked.
func (c *Credentials) checkNotRevoked(who caller) error {
	if _, revoked := c.revoked()[who.key]; revoked {
		return status.Errorf(codes.PermissionDenied, "the certificate %q has been revoked", who.name)
	}
	return nil
}

// loadRevocations has a server that is starting take in those that it had saved.
func (n *Net) loadRevocations() error {
	if n.cfg.Revocations == "" || n.cfg.TLS == nil {
		return nil
	}
	saved, err := readRevocations(n.cfg.Revocations)
	n.cfg.TLS.learn(saved)
	n.shared = revocationsOf(saved)
	return err
}

// shareRevocations has a server save and log those that it has learnt since the last call, and tell the other servers.
func (n *Net) shareRevocations() {
	n.sharing.Lock()
	defer n.sharing.Unlock()
	known := n.cfg.TLS.revoked()
	if n.cfg.Self == Client {
		return
	}
	news := slices.DeleteFunc(known.list(), func(r revocation) bool { return n.shared[r.Key].Key != "" })
	if n.cfg.Revocations != "" && (len(news) > 0 || n.unsaved) {
		err := writeRevocations(n.cfg.Revocations, known.list())
		if n.unsaved = err != nil; n.unsaved && len(news) > 0 {
			n.cfg.Logger.Error("the revocations are not saved yet, so after a restart they may come only from other servers", "error", err)
		}
	}
	if len(news) == 0 {
		return
	}
	n.shared = known
	for _, r := range news {
		n.cfg.Logger.Info("admin action", "caller", "the cluster's authority", "action", fmt.Sprintf("revoke the certificate %q", r.Name))
	}
	n.mu.RLock()
	connected := maps.Clone(n.servers) // which has the nodes that were added after this server's file was written
	n.mu.RUnlock()
	for server, s := range connected {
		n.inBackground(func() { n.tell(server, s) })
	}
}

// tell greets a server until it has answered, or its stream has ended. A new stream begins with hellos of its own.
func (n *Net) tell(server Peer, s *stream) {
	address := n.book.current(server)
	if address == "" && n.cfg.Has(server) {
		address = n.cfg.Address(server)
	}
	for n.streamTo(server) == s && !n.answers(server, cmp.Or(address, s.address), helloTimeout) {
		select {
		case <-n.closing.Done():
			return
		case <-time.After(searchEvery):
		}
	}
}
