package rpc

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

var (
	node1        = Peer{transport.RoleNode, 1}
	node2        = Peer{transport.RoleNode, 2}
	coordinator0 = Peer{transport.RoleCoordinator, 0}
)

// A testCluster is three nodes and a coordinator, each on a host of its own.
type testCluster struct {
	*testing.T
	file    Layout // as the cluster began
	tlsDir  string // empty for plain text
	hosts   map[Peer]*host
	running map[Peer]*process
}

// A process is a Net and its log.
type process struct {
	*Net
	stop func()

	logMu sync.Mutex
	log   strings.Builder
}

func (p *process) Write(line []byte) (int, error) {
	p.logMu.Lock()
	defer p.logMu.Unlock()
	return p.log.Write(line)
}

func (p *process) logged(text string) int {
	p.logMu.Lock()
	defer p.logMu.Unlock()
	return strings.Count(p.log.String(), text)
}

func (p *process) stream(server Peer) *stream {
	p.mu.RLock()
	defer p.mu.RUnlock()
	return p.servers[server]
}

func startCluster(t *testing.T, tlsDir string) *testCluster {
	c := &testCluster{T: t, tlsDir: tlsDir, hosts: map[Peer]*host{}, running: map[Peer]*process{}}
	c.file = Layout{Name: "test", ID: "1", Replicas: 3, Nodes: make([]string, 3), Coordinators: make([]string, 1)}
	c.file = c.rehost(c.file, c.file.Servers()...)
	for _, server := range c.file.Servers() {
		c.start(server, c.file)
	}
	c.awaitStreams()
	return c
}

func withAddress(file Layout, server Peer, address string) Layout {
	file.Nodes, file.Coordinators = slices.Clone(file.Nodes), slices.Clone(file.Coordinators)
	if server.Role == transport.RoleNode {
		file.Nodes[server.ID] = address
	} else {
		file.Coordinators[server.ID] = address
	}
	return file
}

// rehost returns a copy of file in which the servers have new hosts.
func (c *testCluster) rehost(file Layout, servers ...Peer) Layout {
	for _, server := range servers {
		c.hosts[server] = newHost(c.T)
		file = withAddress(file, server, c.hosts[server].address)
	}
	return file
}

func (c *testCluster) config(self Peer, file Layout, p *process) Config {
	cfg := Config{Layout: file, Self: self, Logger: slog.New(slog.NewTextHandler(p, nil))}
	if c.tlsDir != "" {
		cfg.TLS = must(LoadCredentials(c.tlsDir, self))
	}
	return cfg
}

// start runs a server on its host, or connects the process of clients.
func (c *testCluster) start(self Peer, file Layout) {
	p := new(process)
	c.running[self] = p
	if self == Client {
		p.Net = must(Dial(c.Context(), c.config(self, file, p)))
		p.stop = sync.OnceFunc(p.Close)
	} else {
		listener, h := must(net.Listen("tcp", "127.0.0.1:0")), c.hosts[self]
		h.relayTo(listener.Addr().String())
		p.Net = newNet(c.config(self, file, p))
		p.serveOn(listener)
		p.stop = sync.OnceFunc(func() {
			h.relayTo("")
			p.Close()
		})
	}
	c.Cleanup(p.stop)
}

func (c *testCluster) stop(servers ...Peer) {
	for _, server := range servers {
		c.running[server].stop()
		delete(c.running, server)
	}
}

// move stops the servers, and starts them on new hosts with an edited file that nobody else gets.
func (c *testCluster) move(file Layout, servers ...Peer) {
	c.stop(servers...)
	file = c.rehost(file, servers...)
	for _, server := range servers {
		c.start(server, file)
	}
}

func (c *testCluster) await(what string, done func() bool) {
	c.Helper()
	for began := time.Now(); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Since(began) > 30*time.Second {
			c.Fatal("gave up waiting for ", what)
		}
	}
}

// awaitStreams waits until each process has a stream to each other server, on that server's present host.
func (c *testCluster) awaitStreams() {
	c.Helper()
	for self, p := range c.running {
		for server := range c.running {
			if server == self || server == Client {
				continue
			}
			c.await(fmt.Sprint(self, " to reach ", server), func() bool {
				s := p.stream(server)
				return s != nil && s.address == c.hosts[server].address
			})
		}
	}
}

// awaitFound waits until finder has logged the present address of server.
func (c *testCluster) awaitFound(finder, server Peer) {
	c.Helper()
	line := fmt.Sprintf(`"found at a new address" peer=%q address=%s`, server, c.hosts[server].address)
	c.await(fmt.Sprint(finder, " to log ", line), func() bool { return c.running[finder].logged(line) > 0 })
}

func TestMovedServersAreFound(t *testing.T) {
	t.Parallel()
	for _, moved := range [][]Peer{{node0}, {node2}, {coordinator0}, {node0, coordinator0}, {node0, node2, coordinator0}} {
		t.Run(fmt.Sprint(moved), func(t *testing.T) {
			c := startCluster(t, "")
			c.start(Client, c.file)
			c.move(c.file, moved...)
			c.awaitStreams()
			for _, server := range moved {
				c.awaitFound(Client, server)
			}

			// Processes that start later with the old file find them too.
			c.stop(node1, Client)
			c.start(node1, c.file)
			c.start(Client, c.file)
			c.awaitStreams()
		})
	}
}

func TestAServerMovesTwiceAndBackUnderTLS(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "tls")
	if err := MakeCredentials(dir); err != nil {
		t.Fatal(err)
	}
	c := startCluster(t, dir)
	c.start(Client, c.file)
	first := c.hosts[node0]
	c.stop(coordinator0) // node 0 dials nobody else, so only its greetings can tell of it
	for range 2 {
		c.move(c.file, node0)
		c.awaitStreams()
		c.awaitFound(node1, node0)
	}
	c.stop(node0)
	c.hosts[node0] = first
	c.start(node0, c.file)
	c.awaitStreams()
	c.awaitFound(Client, node0)
}

func TestAnAddedNodeIsFoundByAClientWhoseFileLacksIt(t *testing.T) {
	t.Parallel()
	c, node3 := startCluster(t, ""), Peer{transport.RoleNode, 3}
	c.start(Client, c.file)
	grown := c.file
	grown.Nodes, grown.Added = append(slices.Clone(grown.Nodes), ""), 1
	grown = c.rehost(grown, node3)
	c.start(node3, grown)
	members := wire.Founding([]int{0, 1, 2, 0})
	members.Version, members.Nodes[3] = 1, wire.Member{Added: true, Address: grown.Address(node3)}
	c.running[Client].Fabric().Learn(members)
	c.awaitStreams()

	c.move(grown, node3)
	c.awaitStreams()
	c.awaitFound(Client, node3)
}

func TestASilentHostIsNotWaitedFor(t *testing.T) {
	t.Parallel()
	c := startCluster(t, "")
	c.start(Client, c.file)
	c.awaitStreams()
	lost := c.hosts[node0]
	lost.fallSilent()
	c.stop(node0, node2)

	// The client is left with a stream that seems alive, and node 2 with a call that gets no answer.
	calls := lost.callCount()
	c.start(node2, c.file)
	c.await("a call to the silent host", func() bool { return lost.callCount() > calls })
	if c.running[Client].stream(node0) == nil {
		t.Fatal("the client has noticed the loss")
	}
	c.start(node0, c.rehost(c.file, node0))
	c.awaitStreams()
	for _, finder := range []Peer{Client, node2} {
		c.awaitFound(finder, node0)
		if c.running[finder].logged(`"not connected" peer="node 0"`) > 0 {
			t.Errorf("%v waited for the old address to time out", finder)
		}
	}
}

func TestACallToTheWrongServerDisplacesNoStream(t *testing.T) {
	t.Parallel()
	c := startCluster(t, "")
	before := c.running[coordinator0].stream(node1)
	cfg := c.running[node1].cfg
	call := must(greet(t.Context(), c.file.Address(coordinator0), nil, hello{Version: Version, From: node1, StreamTo: &node0, Layout: &cfg.Layout}))
	defer call.hangUp()
	if err := call.RecvMsg(new(frame)); err == nil || c.running[coordinator0].stream(node1) != before {
		t.Errorf("the coordinator took a call that was meant for node 0 (%v)", err)
	}
}

func TestAnAddressIsKeptUnlessTheServerHasMoved(t *testing.T) {
	t.Parallel()
	c := startCluster(t, "")
	c.start(Client, c.file)
	client, alias := c.running[Client], newHost(t)
	alias.relayTo(c.file.Address(node0))
	client.follow(node0, alias.address)
	if alias.callCount() != 1 || client.book.current(node0) != c.file.Address(node0) {
		t.Errorf("after %d calls to its other address, node 0 is dialled at %s", alias.callCount(), client.book.current(node0))
	}

	c.stop(node1)
	client.follow(node1, alias.address)
	if alias.callCount() != 2 || client.book.current(node1) != c.file.Address(node1) {
		t.Errorf("after %d calls to node 0's address, node 1 is dialled at %s", alias.callCount(), client.book.current(node1))
	}
}

func TestOnlyAServerTeachesAnAddress(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "tls")
	if err := MakeCredentials(dir); err != nil {
		t.Fatal(err)
	}
	c, elsewhere := startCluster(t, dir), newHost(t)
	cfg := c.config(Client, withAddress(c.file, node0, elsewhere.address), new(process))

	call := must(cfg.call(t.Context(), node1, cfg.Address(node1)))
	defer call.hangUp()
	directory := append(frame{directoryMark}, must(json.Marshal([]listing{{node0, elsewhere.address}}))...)
	err := call.SendMsg(&directory)
	for err == nil {
		err = call.RecvMsg(new(frame))
	}
	if !strings.Contains(err.Error(), "a client cannot say where servers are") {
		t.Errorf("a client's directory: %v", err)
	}

	cfg.Self = node0
	if _, err := cfg.exchangeHellos(t.Context(), node1, cfg.Address(node1), nil); err == nil || !strings.Contains(err.Error(), "server's certificate") {
		t.Errorf("a greeting with a client's certificate: %v", err)
	}
	if leads := c.running[node1].book.leads()[node0]; slices.Contains(leads, elsewhere.address) {
		t.Errorf("node 1 has learnt %v", leads)
	}
}

// The net here dials nobody, so the test could not reach beyond loopback even if the check failed.
func TestALoopbackClusterLearnsNoOtherAddress(t *testing.T) {
	p := new(process)
	file := Layout{Name: "test", Replicas: 1, Nodes: []string{"127.0.0.1:1"}, Coordinators: []string{"127.0.0.1:2"}}
	p.Net = newNet(Config{Layout: file, Self: Client, Logger: slog.New(slog.NewTextHandler(p, nil))})
	defer p.Close()
	for _, address := range []string{"far.invalid:7400", "far.invalid:7400", "no port", "127.0.0.1:3"} {
		p.hear(listing{node0, address})
	}
	if leads := p.book.leads()[node0]; !slices.Equal(leads, []string{"127.0.0.1:3"}) {
		t.Errorf("it has learnt %v", leads)
	}
	if warnings := p.logged("far.invalid:7400 is not on loopback"); warnings != 1 {
		t.Errorf("it warned %d times", warnings)
	}
}
