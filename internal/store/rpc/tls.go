package rpc

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/peer"
)

// serverName is in the servers' certificate in place of their hosts. The authority is the cluster's
// own, so its signature already says all that matters, and a server can move without a new certificate.
const serverName = "server.mulligan.invalid"

// Credentials are one process's part in mutual TLS. Each new connection uses the files as they are then.
type Credentials struct {
	dir, name string
	last      atomic.Pointer[tls.Config] // from the last time that the files made sense
}

// LoadCredentials reads from dir the authority's certificate, and the certificate and key for self.
func LoadCredentials(dir string, self Peer) (*Credentials, error) {
	c := &Credentials{dir: dir, name: "server"}
	if self == Client {
		c.name = "client"
	}
	if err := c.load(); err != nil {
		return nil, err
	}
	return c, nil
}

func (c *Credentials) load() error {
	own, err := loadPair(c.dir, c.name)
	if err != nil {
		return fmt.Errorf("the %s certificate in %s: %w", c.name, c.dir, err)
	}
	path, pool := filepath.Join(c.dir, "ca.pem"), x509.NewCertPool()
	if authority, err := os.ReadFile(path); err != nil {
		return err
	} else if !pool.AppendCertsFromPEM(authority) {
		return fmt.Errorf("%s holds no certificate", path)
	}
	c.last.Store(&tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{own},
		RootCAs: pool, ServerName: serverName, ClientCAs: pool, ClientAuth: tls.RequireAndVerifyClientCert,
	})
	return nil
}

func (c *Credentials) current() *tls.Config {
	_ = c.load() // a file may be half copied
	return c.last.Load()
}

// transport serves for one call, or for a listener's life.
func (c *Credentials) transport() credentials.TransportCredentials {
	if c == nil {
		return insecure.NewCredentials()
	}
	config := c.current().Clone()
	config.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) { return c.current(), nil }
	return credentials.NewTLS(config)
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
