package etcd

import (
	"crypto/x509"
	"log/slog"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	"go.etcd.io/etcd/server/v3/embed"
	"go.uber.org/zap"

	"github.com/mulligan-kv/mulligan/internal/store/clusterfile"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// selfSigned makes a certificate for loopback that serves as a server's, as a client's and as its own CA.
func selfSigned(t *testing.T) transport.TLSInfo {
	return must(transport.SelfCert(zap.NewNop(), t.TempDir(), []string{"127.0.0.1:0"}, 1, x509.ExtKeyUsageClientAuth))
}

// tlsDir returns an etcd_tls_dir that trusts ca and presents client.
func tlsDir(t *testing.T, ca, client transport.TLSInfo) string {
	dir := t.TempDir()
	for name, source := range map[string]string{"ca.pem": ca.CertFile, "client.pem": client.CertFile, "client-key.pem": client.KeyFile} {
		err := os.Symlink(source, filepath.Join(dir, name))
		if err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

// serve starts an etcd of one member, and returns its address. If cert is not nil, the member wants mutual TLS.
func serve(t *testing.T, cert *transport.TLSInfo) string {
	cfg := embed.NewConfig()
	cfg.Dir, cfg.UnsafeNoFsync, cfg.ZapLoggerBuilder = t.TempDir(), true, embed.NewZapLoggerBuilder(zap.NewNop())
	cfg.TickMs, cfg.ElectionMs, cfg.EnableGRPCGateway = 10, 100, false
	cfg.ListenPeerUrls = []url.URL{{Scheme: "http", Host: "127.0.0.1:0"}}
	cfg.ListenClientUrls = []url.URL{{Scheme: "http", Host: "127.0.0.1:0"}}
	if cert != nil {
		cfg.ListenClientUrls[0].Scheme = "https"
		cfg.ClientTLSInfo = transport.TLSInfo{CertFile: cert.CertFile, KeyFile: cert.KeyFile, TrustedCAFile: cert.CertFile, ClientCertAuth: true}
	}
	server := must(embed.StartEtcd(cfg))
	t.Cleanup(server.Close)
	<-server.Server.ReadyNotify()
	return server.Clients[0].Addr().String()
}

func TestFaultsAreShownAsWhatTheyAre(t *testing.T) {
	if testing.Short() {
		t.SkipNow()
	}
	right, wrong := selfSigned(t), selfSigned(t)
	secure, plain := serve(t, &right), serve(t, nil)
	silent := must(net.Listen("tcp", "127.0.0.1:0")) // it accepts no connection, like a frozen process
	defer silent.Close()

	var cases sync.WaitGroup // they mostly wait, so more run at once than t.Parallel would allow
	for _, c := range []struct{ name, address, tlsDir, cause string }{
		{"sound with TLS", secure, tlsDir(t, right, right), ""},
		{"sound in plain text", plain, "", ""},
		{"wrong CA", secure, tlsDir(t, wrong, right), "has a TLS certificate that is not trusted: tls: failed to verify certificate: x509"},
		{"wrong client certificate", secure, tlsDir(t, right, wrong), "refuses the client's TLS certificate or settings: remote error: tls:"},
		{"plain text against TLS", secure, "", "wants TLS, but etcd_tls_dir is not set"},
		{"TLS against plain text", plain, tlsDir(t, right, right), "does not take part in a TLS handshake"},
		{"frozen", silent.Addr().String(), "", "does not answer"},
	} {
		cases.Go(func() {
			t.Run(c.name, func(t *testing.T) {
				file := &clusterfile.File{Etcd: []string{c.address}, EtcdTLSDir: c.tlsDir}
				client := must(Dial(must(LoadConfig(file)), slog.New(slog.DiscardHandler)))
				defer client.Close()
				troubles := Probe(t.Context(), file)
				_, err := client.Grant(t.Context(), 2)
				if c.cause == "" {
					if len(troubles) != 0 || err != nil {
						t.Errorf("the probe found %q, and a call returned %v", troubles, err)
					}
					return
				}
				want := "etcd member " + c.address + " " + c.cause
				if len(troubles) != 1 || !strings.HasPrefix(troubles[0], want) {
					t.Errorf("the probe found %q; want %q", troubles, want)
				}
				if err == nil || !strings.Contains(err.Error(), want) {
					t.Errorf("a call returned %v; want %q", err, want)
				}
				t.Log(err)
			})
		})
	}
	cases.Wait()
}

func TestProbeSaysWhenItCannotReadThePassword(t *testing.T) {
	file := &clusterfile.File{Etcd: []string{"127.0.0.1:1"}, EtcdUser: "root", EtcdPassword: filepath.Join(t.TempDir(), "missing")}
	troubles := Probe(t.Context(), file)
	if len(troubles) != 1 || !strings.HasPrefix(troubles[0], "etcd was not checked: etcd_password_file: open") {
		t.Errorf("the probe found %q", troubles)
	}
}
