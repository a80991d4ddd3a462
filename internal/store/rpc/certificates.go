package rpc

import (
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/mulligan-kv/mulligan/internal/base/datadir"
)

// MakeCredentials creates dir, with a new authority and the certificates of servers and of clients.
func MakeCredentials(dir string) error {
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	_, err := issueAll(dir)
	return err
}

// RenewCredentials issues every certificate in dir again, the authority's too, and returns when they expire. The keys stay. So old
// and new certificates accept each other, and the files can be handed out one by one, in any order.
func RenewCredentials(dir string) (time.Time, error) {
	if _, err := OpenAuthority(dir); err != nil {
		return time.Time{}, err
	}
	return issueAll(dir)
}

func loadPair(dir, name string) (tls.Certificate, error) {
	return tls.LoadX509KeyPair(filepath.Join(dir, name+".pem"), filepath.Join(dir, name+"-key.pem"))
}

func issueAll(dir string) (expiry time.Time, _ error) {
	ca := &x509.Certificate{IsCA: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign}
	caKey, err := issue(dir, "ca", ca, ca, nil)
	if err != nil {
		return expiry, err
	}
	uses := []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth, x509.ExtKeyUsageServerAuth}
	var holder pkix.Name
	if old, err := readCertificates(filepath.Join(dir, "client.pem")); err == nil { // it may be a copy of one that has a role
		holder = old[0].Subject
	}
	_, clientErr := issue(dir, "client", clientCertificate(holder), ca, caKey)
	_, err = issue(dir, "server", &x509.Certificate{KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: uses, DNSNames: []string{serverName}}, ca, caKey)
	return ca.NotAfter, errors.Join(clientErr, err)
}

func clientCertificate(subject pkix.Name) *x509.Certificate {
	return &x509.Certificate{Subject: subject, KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}
}

// issue completes cert and writes it, and returns its key. Without a signer it signs itself.
func issue(dir, name string, cert, parent *x509.Certificate, signer crypto.Signer) (crypto.Signer, error) {
	key, err := keyAt(filepath.Join(dir, name+"-key.pem"))
	if err != nil {
		return nil, err
	}
	if signer == nil {
		signer = key
	}
	cert.Subject.CommonName, cert.BasicConstraintsValid = cmp.Or(cert.Subject.CommonName, subjectPrefix+name), true
	cert.NotBefore, cert.NotAfter = time.Now().AddDate(0, 0, -1), time.Now().AddDate(10, 0, 0) // a clock may be behind
	public, err := x509.CreateCertificate(rand.Reader, cert, parent, key.Public(), signer)
	if err != nil {
		return nil, err
	}
	return key, datadir.WriteFile(filepath.Join(dir, name+".pem"), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: public}))
}

// keyAt reads the private key at path, or makes one there.
func keyAt(path string) (crypto.Signer, error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return makeKey(path)
	} else if err != nil {
		return nil, err
	}
	if block, _ := pem.Decode(data); block != nil {
		key, _ := x509.ParsePKCS8PrivateKey(block.Bytes)
		if signer, ok := key.(crypto.Signer); ok {
			return signer, nil
		}
	}
	return nil, fmt.Errorf("%s holds no private key in PKCS #8", path)
}

func makeKey(path string) (crypto.Signer, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	private, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	return key, os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}), 0o600)
}
