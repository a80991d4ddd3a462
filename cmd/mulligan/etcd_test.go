package main

import (
	"bytes"
	"errors"
	"fmt"
	"log"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"
	"go.uber.org/zap"
)

// serveEtcd is a program, "embedded-etcd DIR PORT", that prints a line once it is ready and runs until its input ends.
func serveEtcd() {
	port, _ := strconv.Atoi(os.Args[2])
	at := func(port int) []url.URL { return []url.URL{{Scheme: "http", Host: fmt.Sprint("127.0.0.1:", port)}} }
	cfg := embed.NewConfig()
	cfg.Dir, cfg.UnsafeNoFsync, cfg.ZapLoggerBuilder = os.Args[1], true, embed.NewZapLoggerBuilder(zap.NewNop())
	cfg.ListenClientUrls, cfg.AdvertiseClientUrls = at(port), at(port)
	cfg.ListenPeerUrls, cfg.AdvertisePeerUrls = at(port+1), at(port+1)
	cfg.InitialCluster, cfg.BcryptCost = cfg.InitialClusterFromName(cfg.Name), 4
	etcd, err := embed.StartEtcd(cfg)
	if err != nil {
		log.Fatal(err)
	}
	<-etcd.Server.ReadyNotify()
	fmt.Println()
	_, _ = os.Stdin.Read(make([]byte, 1))
}

func startEtcd(t *testing.T) (address string, process *exec.Cmd) {
	port := freePorts(2)
	process = exec.Command("embedded-etcd", t.TempDir(), strconv.Itoa(port))
	process.Stderr = t.Output()
	_, inErr := process.StdinPipe()
	out, err := process.StdoutPipe()
	if err := errors.Join(inErr, err, process.Start()); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { kill(process) })
	if _, err := fmt.Fscanln(out); err != nil {
		t.Fatal(err)
	}
	return fmt.Sprint("127.0.0.1:", port), process
}

func TestCoordinatorsLogInToEtcdAndStopWithoutIt(t *testing.T) {
	long(t)
	t.Parallel()
	address, etcd := startEtcd(t)
	c := newLiveCluster(t, "--nodes", "1", "--coordinators", "2", "--etcd", address)
	admin, err := clientv3.New(clientv3.Config{Endpoints: []string{address}, Logger: zap.NewNop()})
	c.check(err)
	defer admin.Close()
	_, addErr := admin.UserAdd(t.Context(), "root", "open sesame")
	_, grantErr := admin.UserGrantRole(t.Context(), "root", "root")
	_, err = admin.AuthEnable(t.Context())
	c.check(errors.Join(addErr, grantErr, err))
	c.expect(1, "coordinator", "check etcd_user and etcd_password_file")

	settings, err := os.ReadFile(c.file)
	settings = bytes.Replace(settings, []byte("\netcd = "), []byte("\netcd_user = 'root'\netcd_password_file = 'password'\netcd = "), 1)
	c.check(errors.Join(err, os.WriteFile(c.file, settings, 0o644)))
	c.expect(2, "coordinator", "etcd_password_file: open")
	password := filepath.Join(filepath.Dir(c.file), "password")
	c.check(os.WriteFile(password, []byte("open barley\n"), 0o600))
	c.expect(1, "coordinator", "invalid user ID or password")
	c.check(os.WriteFile(password, []byte("open sesame\n"), 0o600))

	c.start("node --id 0")
	coordinators := []*exec.Cmd{c.launch(c.command("coordinator --id 0")), c.launch(c.command("coordinator --id 1"))}
	c.awaitReady()
	c.expect(0, "run coloring grid:3", "")
	kill(etcd)
	for _, coordinator := range coordinators {
		c.check(coordinator.Process.Signal(syscall.SIGTERM))
	}
	for _, coordinator := range coordinators {
		c.expectEnd(coordinator, 0, "stopped")
	}
}
