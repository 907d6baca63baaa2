// Package wire carries Raft's traffic and the nodes' own calls over one mutually authenticated port.
package wire

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"math/big"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"
	"golang.org/x/crypto/argon2"
)

// The TLS handshake picks the protocol. It also carries the caller's node and cluster.
const (
	protoRaft = "pgstow-raft/1"
	protoCall = "pgstow-call/1"
	hostName  = "pgstow"
)

// Port is a node's listener and dialer.
type Port struct {
	// Raft and Calls each accept the connections of one protocol.
	Raft, Calls *Lane
	listener    net.Listener
	tls         *tls.Config
	node        string
	cluster     func() string
	log         *slog.Logger
}

// Listen opens the port. cluster tells the node's cluster id, which is empty until it has one.
func Listen(address, secret, node string, cluster func() string, log *slog.Logger) (*Port, error) {
	config, err := tlsFrom(secret)
	if err != nil {
		return nil, err
	}
	listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("cluster.listen: %w", err)
	}
	p := &Port{listener: listener, tls: config, node: node, cluster: cluster, log: log}
	p.Raft, p.Calls = newLane(p, protoRaft), newLane(p, protoCall)
	go p.serve()
	return p, nil
}

// tlsFrom derives one key and certificate from the secret. Every node shows it and trusts only it.
// Argon2 makes each guess at the secret from that certificate slow.
func tlsFrom(secret string) (*tls.Config, error) {
	key := ed25519.NewKeyFromSeed(argon2.IDKey([]byte(secret), []byte("pgstow cluster 1"), 2, 19<<10, 1, ed25519.SeedSize))
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1),
		DNSNames:     []string{hostName},
		NotBefore:    time.Unix(0, 0),
		NotAfter:     time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC),
		KeyUsage:     x509.KeyUsageDigitalSignature,
		ExtKeyUsage:  []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, fmt.Errorf("make the cluster's certificate: %w", err)
	}
	leaf, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, fmt.Errorf("read the cluster's certificate: %w", err)
	}
	trusted := x509.NewCertPool()
	trusted.AddCert(leaf)
	return &tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}},
		ServerName:   hostName,
		RootCAs:      trusted,
		ClientCAs:    trusted,
		ClientAuth:   tls.RequireAndVerifyClientCert,
	}, nil
}

func (p *Port) serve() {
	for {
		conn, err := p.listener.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			time.Sleep(100 * time.Millisecond) // Out of file descriptors, most likely.
		default:
			go p.route(conn)
		}
	}
}

// route keeps Raft's traffic inside one cluster: a node left over from before a recovery knows the
// secret too, and would otherwise overwrite the recovered log.
func (p *Port) route(raw net.Conn) {
	var offered []string
	config := p.tls.Clone()
	config.NextProtos = []string{protoRaft, protoCall}
	config.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		offered = hello.SupportedProtos
		if slices.Contains(offered, protoRaft) && !slices.Contains(offered, "cluster="+p.cluster()) {
			return nil, errors.New("the caller belongs to another cluster")
		}
		return config, nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	conn := tls.Server(raw, config)
	if err := conn.HandshakeContext(ctx); err != nil {
		p.log.Debug("refused a cluster connection", "from", raw.RemoteAddr(), "offered", offered, "error", err)
		_ = raw.Close()
		return
	}
	lane := p.Calls
	if conn.ConnectionState().NegotiatedProtocol == protoRaft {
		lane = p.Raft
	}
	select {
	case lane.accepted <- opaque{conn}:
	case <-lane.closed:
		_ = raw.Close()
	}
}

// Close stops accepting connections.
func (p *Port) Close() error { return errors.Join(p.Raft.Close(), p.Calls.Close(), p.listener.Close()) }

// opaque hides TLS from net/http, which would drop a protocol that it does not know.
type opaque struct{ net.Conn }

// Lane is one protocol's share of a Port. It is a net.Listener and a raft.StreamLayer.
type Lane struct {
	port     *Port
	proto    string
	accepted chan net.Conn
	closed   chan struct{}
	close    sync.Once
}

func newLane(p *Port, proto string) *Lane {
	return &Lane{port: p, proto: proto, accepted: make(chan net.Conn), closed: make(chan struct{})}
}

// Accept waits for an authenticated connection.
func (l *Lane) Accept() (net.Conn, error) {
	select {
	case conn := <-l.accepted:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

// Close ends Accept.
func (l *Lane) Close() error {
	l.close.Do(func() { close(l.closed) })
	return nil
}

// Addr is the port's address.
func (l *Lane) Addr() net.Addr { return l.port.listener.Addr() }

// Dial connects to another node.
func (l *Lane) Dial(address raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	config := l.port.tls.Clone()
	config.NextProtos = []string{l.proto, "node=" + l.port.node, "cluster=" + l.port.cluster()}
	dialer := tls.Dialer{NetDialer: &net.Dialer{Timeout: timeout}, Config: config}
	conn, err := dialer.Dial("tcp", string(address))
	if _, wrong := errors.AsType[*tls.CertificateVerificationError](err); wrong {
		return nil, fmt.Errorf("%s has another cluster.secret, or is not a pgstow node", address)
	}
	return conn, err
}
