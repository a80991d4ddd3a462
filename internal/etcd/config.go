package etcd

import (
	"crypto/tls"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"go.etcd.io/etcd/client/pkg/v3/transport"

	"github.com/mulligan-kv/mulligan/internal/store/clusterfile"
)

// A Config says how to reach etcd.
type Config struct {
	// Members has the HOST:PORT of each member.
	Members []string
	// TLS is nil for plain text.
	TLS *tls.Config
	// User is empty if etcd asks for none.
	User, Password string
	// Prefix begins each of the cluster's keys, and sets them apart from other clusters' keys in the same etcd.
	Prefix string
}

// LoadConfig returns the cluster file's settings for etcd, with the password and the certificates that they name.
func LoadConfig(f *clusterfile.File) (Config, error) {
	cfg := Config{Members: f.Etcd, User: f.EtcdUser, Prefix: "/mulligan/" + f.Name + "-" + f.ID + "/"}
	if cfg.User != "" {
		password, err := os.ReadFile(f.EtcdPassword)
		if err != nil {
			return Config{}, fmt.Errorf("etcd_password_file: %w", err)
		}
		cfg.Password = strings.TrimRight(string(password), "\r\n")
		if cfg.Password == "" {
			return Config{}, fmt.Errorf("etcd_password_file: %s is empty", f.EtcdPassword)
		}
	}
	if f.EtcdTLSDir != "" { // etcd has certificates of its own, since it is checked by its host's name
		in := func(name string) string { return filepath.Join(f.EtcdTLSDir, name) }
		files := transport.TLSInfo{TrustedCAFile: in("ca.pem"), CertFile: in("client.pem"), KeyFile: in("client-key.pem")}
		var err error
		cfg.TLS, err = files.ClientConfig()
		if err != nil {
			return Config{}, fmt.Errorf("etcd_tls_dir: %w", err)
		}
	}
	return cfg, nil
}
