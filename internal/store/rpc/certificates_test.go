package rpc

import (
	"bytes"
	"crypto/tls"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestServerPicksUpRenewedCertificates(t *testing.T) {
	dir, stale := filepath.Join(t.TempDir(), "tls"), t.TempDir()
	if err := MakeCredentials(dir); err != nil || os.CopyFS(stale, os.DirFS(dir)) != nil {
		t.Fatal(err)
	}
	cfg := serveEcho(t, must(LoadCredentials(dir, node0)))
	cfg.TLS = must(LoadCredentials(stale, Client))
	shown := func() []byte {
		config := cfg.TLS.current().Clone()
		config.NextProtos = []string{"h2"}
		conn := must(tls.Dial("tcp", cfg.Nodes[0], config))
		defer conn.Close()
		return conn.ConnectionState().PeerCertificates[0].Raw
	}
	before := shown()
	must(RenewCredentials(dir))
	renewed := must(loadPair(dir, "server")).Certificate[0]
	if bytes.Equal(before, renewed) || !bytes.Equal(shown(), renewed) {
		t.Error("the server still shows its old certificate")
	}
	echoes(t, cfg) // a host that has yet to get the new files
	cfg.TLS = must(LoadCredentials(dir, Client))
	echoes(t, cfg)

	if err := errors.Join(os.Truncate(filepath.Join(dir, "server.pem"), 100), os.Remove(filepath.Join(dir, "ca-key.pem"))); err != nil {
		t.Fatal(err)
	}
	if !bytes.Equal(shown(), renewed) {
		t.Error("a half-copied certificate replaced a whole one")
	}
	if _, err := RenewCredentials(dir); err == nil || !strings.Contains(err.Error(), "ca-key.pem") {
		t.Errorf("without the authority's key: %v", err)
	}
}
