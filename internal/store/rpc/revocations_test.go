package rpc

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

func require(t *testing.T, err error) {
	if t.Helper(); err != nil {
		t.Fatal(err)
	}
}

// newAuthority returns a new authority that has issued a reader's certificate to each name, in a folder of that name.
func newAuthority(t *testing.T, names ...string) *Authority {
	dir := filepath.Join(t.TempDir(), "tls")
	require(t, MakeCredentials(dir))
	a, err := OpenAuthority(dir)
	require(t, err)
	for _, name := range names {
		require(t, a.Issue(name, wire.AsReader, filepath.Join(dir, name)))
	}
	return a
}

func TestRevocationsMadeAtOnceAreAllKept(t *testing.T) {
	names := []string{"a", "b", "c", "d"}
	a := newAuthority(t, names...)
	var revoking sync.WaitGroup
	failures := make([]error, len(names))
	for i, name := range names {
		own, err := OpenAuthority(a.dir) // as each command does
		require(t, err)
		revoking.Go(func() { failures[i] = own.Revoke(name) })
	}
	revoking.Wait()
	all, err := a.revocations()
	require(t, err)
	for i, name := range names {
		certs, err := readCertificates(filepath.Join(a.dir, name, "client.pem"))
		require(t, err)
		if _, kept := all[keyOf(certs[0])]; !kept && failures[i] == nil {
			t.Errorf("revoking %s succeeded, but the file lacks it", name)
		}
	}
}

// The file outlives an authority that is replaced.
func TestAnEarlierAuthoritysRevocationHidesNoOther(t *testing.T) {
	old, a := newAuthority(t), newAuthority(t, "shop")
	for i := range 32 { // so that some key sorts before the new one
		name := fmt.Sprint("old", i)
		require(t, old.Issue(name, wire.AsReader, filepath.Join(old.dir, name)))
		require(t, old.Revoke(name))
	}
	require(t, copyFile(old.RevocationsFile(), a.RevocationsFile()))
	require(t, a.Revoke("shop"))
	c, err := LoadCredentials(a.dir, Peer{Role: transport.RoleCoordinator})
	require(t, err)
	if len(c.revoked()) != 1 {
		t.Errorf("the command would pass on %d revocations, want 1", len(c.revoked()))
	}
}

func TestARevocationIsSavedOnceTheDiskWorksAgain(t *testing.T) {
	a := newAuthority(t, "shop")
	require(t, a.Revoke("shop"))
	self := Peer{Role: transport.RoleCoordinator}
	c, err := LoadCredentials(a.dir, self)
	require(t, err)
	data := filepath.Join(t.TempDir(), "data")
	require(t, os.WriteFile(data, nil, 0o600)) // in the way of the directory
	n := &Net{cfg: Config{Self: self, TLS: c, Revocations: filepath.Join(data, RevocationsFile), Logger: slog.New(slog.DiscardHandler)}}
	n.shareRevocations()
	require(t, os.Remove(data))
	require(t, os.Mkdir(data, 0o700))
	n.shareRevocations() // as when the command is repeated
	if saved, err := readRevocations(n.cfg.Revocations); len(saved) != 1 {
		t.Errorf("%d revocations are saved: %v", len(saved), err)
	}
}

// An operator may make a named certificate the one that commands use by default.
func TestRenewingMakesNoAdminOfAReader(t *testing.T) {
	a := newAuthority(t, "dashboard")
	for _, file := range []string{"client.pem", "client-key.pem"} {
		require(t, copyFile(filepath.Join(a.dir, "dashboard", file), filepath.Join(a.dir, file)))
	}
	_, err := RenewCredentials(a.dir)
	require(t, err)
	if a.Revoke("client") == nil {
		t.Error("revoking client took the reader's certificate for the first admin's")
	}
	certs, err := readCertificates(filepath.Join(a.dir, "client.pem"))
	require(t, err)
	if role := accessOf(certs[0]); role != wire.AsReader {
		t.Errorf("the reader's key now has the name %q and the role %v", nameOf(certs[0]), role)
	}
}
