package rpc

// This file issues and revokes the certificates of clients that have a name and a role.

import (
	"crypto"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/gofrs/flock"

	"github.com/mulligan-kv/mulligan/internal/base/datadir"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
)

// issuedDir, beside the authority's key, has the latest certificate of each name. Revoking needs it, since its holder may be gone.
const issuedDir = "issued"

// firstClient is the name of the admin's certificate that a new cluster has.
const firstClient = "client"

var holderName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._@-]{0,49}$`)

// An Authority is the folder that has a cluster's ca-key.pem.
type Authority struct {
	dir  string
	cert *x509.Certificate
	key  crypto.Signer
}

// OpenAuthority reads the authority in dir.
func OpenAuthority(dir string) (*Authority, error) {
	pair, err := loadPair(dir, "ca")
	if err != nil {
		return nil, fmt.Errorf("this needs ca.pem and ca-key.pem, which `cluster init` made: %w", err)
	}
	return &Authority{dir, pair.Leaf, pair.PrivateKey.(crypto.Signer)}, nil // package tls loads no other kind of key
}

// recordOf returns the path of the certificate that has a name.
func (a *Authority) recordOf(name string) (string, error) {
	switch {
	case !holderName.MatchString(name):
		return "", fmt.Errorf("the name %.80q must be a letter or digit, and up to 49 more of those, dots, hyphens, underscores and @", name)
	case strings.EqualFold(name, "server"), strings.EqualFold(name, "ca"), strings.EqualFold(name, "anonymous"):
		return "", fmt.Errorf("the name %q is not a client's", name)
	case name == firstClient:
		return filepath.Join(a.dir, "client.pem"), nil
	}
	return filepath.Join(a.dir, issuedDir, name+".pem"), nil
}

func readCertificates(path string) (certs []*x509.Certificate, _ error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	for block, rest := pem.Decode(data); block != nil; block, rest = pem.Decode(rest) {
		if cert, err := x509.ParseCertificate(block.Bytes); err == nil {
			certs = append(certs, cert)
		}
	}
	if len(certs) == 0 {
		return nil, fmt.Errorf("%s holds no certificate", path)
	}
	return certs, nil
}

// Issue writes into the folder out all that a client needs: ca.pem, and a new client.pem and client-key.pem.
// A name can be used again once its certificate has been revoked.
func (a *Authority) Issue(name string, access wire.Access, out string) error {
	record, err := a.recordOf(name)
	if err != nil {
		return err
	}
	if err := a.checkFree(name, record); err != nil {
		return err
	}
	for _, file := range []string{"client.pem", "client-key.pem"} {
		if _, err := os.Lstat(filepath.Join(out, file)); err == nil {
			return fmt.Errorf("%s exists already; name a new directory", filepath.Join(out, file))
		}
	}
	if err := errors.Join(os.MkdirAll(out, 0o700), os.MkdirAll(filepath.Dir(record), 0o700)); err != nil {
		return err
	}

	cert := clientCertificate(pkix.Name{CommonName: subjectPrefix + name, OrganizationalUnit: []string{access.String()}})
	if _, err := issue(out, "client", cert, a.cert, a.key); err != nil {
		return err
	}
	if err := copyFile(filepath.Join(out, "client.pem"), record); err != nil {
		// A certificate that has no record could never be revoked.
		return errors.Join(err, os.Remove(filepath.Join(out, "client-key.pem")), os.Remove(filepath.Join(out, "client.pem")))
	}
	return copyFile(filepath.Join(a.dir, "ca.pem"), filepath.Join(out, "ca.pem"))
}

func (a *Authority) checkFree(name, record string) error {
	old, err := readCertificates(record)
	if errors.Is(err, fs.ErrNotExist) && name != firstClient {
		return nil
	}
	if name == firstClient {
		return fmt.Errorf("the name %q is that of the certificate which `cluster init` made; choose another", name)
	}
	if err != nil {
		return err
	}
	revoked, err := a.revocations()
	if _, free := revoked[keyOf(old[0])]; err == nil && !free {
		return fmt.Errorf("there is a certificate called %q already; choose another name, or revoke that one first", name)
	}
	return err
}

func copyFile(from, to string) error {
	data, err := os.ReadFile(from)
	if err != nil {
		return err
	}
	return datadir.WriteFile(to, data)
}

func (a *Authority) revocations() (revocations, error) {
	list, err := readRevocations(a.RevocationsFile())
	return revocationsOf(list), err
}

// RevocationsFile returns the path of the file that Revoke writes.
func (a *Authority) RevocationsFile() string { return filepath.Join(a.dir, RevocationsFile) }

// Revoke adds the certificate that has a name to the authority's revocations. Servers learn of that from any process which
// greets them with the authority's folder, as [Probe] does. To revoke a certificate again does no harm.
func (a *Authority) Revoke(name string) error {
	record, err := a.recordOf(name)
	if err != nil {
		return err
	}
	certs, err := readCertificates(record)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("no certificate called %q has been issued; %s has those that were", name, filepath.Join(a.dir, issuedDir))
	}
	if err != nil {
		return err
	}
	if holder := nameOf(certs[0]); holder != name {
		return fmt.Errorf("%s is the certificate of %q, and not of %q", record, holder, name)
	}

	lock := flock.New(filepath.Join(a.dir, ".lock")) // or one of two commands at once would undo the other
	if err := lock.Lock(); err != nil {
		return err
	}
	defer lock.Close()
	all, err := a.revocations()
	if err != nil {
		return err
	}
	r, err := newRevocation(certs[0], a.key)
	if err != nil {
		return err
	}
	all[r.Key] = r
	return writeRevocations(a.RevocationsFile(), all.list())
}
