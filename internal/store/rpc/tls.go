package rpc

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/peer"
)

// serverName is in the servers' certificate in place of their hosts. The authority is the cluster's
// own, so its signature already says all that matters, and a server can move without a new certificate.
const serverName = "server.mulligan.invalid"

// Credentials are one process's part in mutual TLS.
type Credentials struct{ config *tls.Config }

// LoadCredentials reads from dir the authority's certificate, and the certificate and key for self.
func LoadCredentials(dir string, self Peer) (*Credentials, error) {
	name := "server"
	if self == Client {
		name = "client"
	}
	own, err := tls.LoadX509KeyPair(filepath.Join(dir, name+".pem"), filepath.Join(dir, name+"-key.pem"))
	if err != nil {
		return nil, fmt.Errorf("the %s certificate in %s: %w", name, dir, err)
	}
	path, pool := filepath.Join(dir, "ca.pem"), x509.NewCertPool()
	if authority, err := os.ReadFile(path); err != nil {
		return nil, err
	} else if !pool.AppendCertsFromPEM(authority) {
		return nil, fmt.Errorf("%s holds no certificate", path)
	}
	return &Credentials{&tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{own},
		RootCAs: pool, ServerName: serverName, ClientCAs: pool, ClientAuth: tls.RequireAndVerifyClientCert,
	}}, nil
}

func (c *Credentials) transport() credentials.TransportCredentials {
	if c == nil {
		return insecure.NewCredentials()
	}
	return credentials.NewTLS(c.config)
}

// certifiedServer reports whether the other end of a stream has shown a server's certificate.
func certifiedServer(ctx context.Context) bool {
	p, ok := peer.FromContext(ctx)
	if !ok {
		return false
	}
	info, _ := p.AuthInfo.(credentials.TLSInfo)
	shown := info.State.PeerCertificates
	return len(shown) > 0 && shown[0].VerifyHostname(serverName) == nil
}

// MakeCredentials creates dir, with a new authority and the certificates of servers and of clients.
func MakeCredentials(dir string) error {
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	ca := &x509.Certificate{IsCA: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign}
	caKey, err := issue(dir, "ca", ca, ca, nil)
	if err != nil {
		return err
	}
	uses := []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth, x509.ExtKeyUsageServerAuth}
	_, clientErr := issue(dir, "client", &x509.Certificate{KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: uses[:1]}, ca, caKey)
	_, err = issue(dir, "server", &x509.Certificate{KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: uses, DNSNames: []string{serverName}}, ca, caKey)
	return errors.Join(clientErr, err)
}

// issue completes cert, and writes it and its new key. Without a signer it signs itself.
func issue(dir, name string, cert, parent *x509.Certificate, signer *ecdsa.PrivateKey) (*ecdsa.PrivateKey, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	if signer == nil {
		signer = key
	}
	cert.Subject, cert.BasicConstraintsValid = pkix.Name{CommonName: "Mulligan " + name}, true
	cert.NotBefore, cert.NotAfter = time.Now().AddDate(0, 0, -1), time.Now().AddDate(10, 0, 0) // a clock may be behind
	public, certErr := x509.CreateCertificate(rand.Reader, cert, parent, key.Public(), signer)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	if err := errors.Join(certErr, err); err != nil {
		return nil, err
	}
	return key, errors.Join(
		os.WriteFile(filepath.Join(dir, name+".pem"), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: public}), 0o644),
		os.WriteFile(filepath.Join(dir, name+"-key.pem"), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}), 0o600))
}
