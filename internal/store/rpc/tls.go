package rpc

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"path/filepath"
	"sync"
	"sync/atomic"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
)

// serverName is in the servers' certificate in place of their hosts. The authority is the cluster's
// own, so its signature already says all that matters, and a server can move without a new certificate.
const serverName = "server.mulligan.invalid"

// Credentials are one process's part in mutual TLS. Each new connection uses the files as they are then.
type Credentials struct {
	dir, name string
	last      atomic.Pointer[tls.Config] // from the last time that the files made sense

	known       atomic.Pointer[revocations]
	learning    sync.Mutex // held to change known, and guards authorities
	authorities []*x509.Certificate
}

// LoadCredentials reads from dir the authority's certificate, and the certificate and key for self.
func LoadCredentials(dir string, self Peer) (*Credentials, error) {
	c := &Credentials{dir: dir, name: "server"}
	c.known.Store(&revocations{})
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
	authorities, err := readCertificates(filepath.Join(c.dir, "ca.pem"))
	if err != nil {
		return err
	}
	pool := x509.NewCertPool()
	for _, authority := range authorities {
		pool.AddCert(authority)
	}
	c.last.Store(&tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{own},
		RootCAs: pool, ServerName: serverName, ClientCAs: pool, ClientAuth: tls.RequireAndVerifyClientCert,
	})
	c.learning.Lock()
	c.authorities = authorities
	c.learning.Unlock()
	revoked, err := readRevocations(filepath.Join(c.dir, RevocationsFile))
	c.learn(revoked)
	return err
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
