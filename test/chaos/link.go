//go:build unix

package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pgstow/pgstow/internal/sandbox/pgserver"
)

// link is a TCP relay on loopback that can lose its connections, or stall them as a partition does.
// It tells callers apart by their first packet: a node names itself in its TLS greeting.
type link struct {
	address string

	mu     sync.Mutex
	target string
	// stalled lists texts; a connection whose first packet holds one of them passes nothing.
	stalled []string
	open    map[net.Conn]bool
}

const everyone = ""

func freeAddress(ctx context.Context) (string, error) {
	port, err := pgserver.FreePort(ctx)
	return fmt.Sprint("127.0.0.1:", port), err
}

func (w *world) newLink(ctx context.Context, target string) (*link, error) {
	address, err := freeAddress(ctx)
	if err != nil {
		return nil, err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	l := &link{address: address, target: target, open: map[net.Conn]bool{}}
	w.closers = append(w.closers, func() {
		_ = listener.Close()
		l.stall()
		l.cut()
	})
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go l.relay(ctx, conn)
		}
	}()
	return l, nil
}

// stall replaces the callers that are cut off. With none, it heals the link.
func (l *link) stall(callers ...string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stalled = callers
}

func (l *link) cut() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for conn := range l.open {
		_ = conn.Close()
	}
}

func (l *link) leadTo(target string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.target = target
}

// track notes whether a connection is open, and returns where the link leads.
func (l *link) track(conn net.Conn, open bool) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.open[conn] = true; !open {
		delete(l.open, conn)
	}
	return l.target
}

func (l *link) blocks(greeting string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.ContainsFunc(l.stalled, func(caller string) bool { return strings.Contains(greeting, caller) })
}

func (l *link) relay(ctx context.Context, caller net.Conn) {
	defer caller.Close()
	target := l.track(caller, true)
	defer l.track(caller, false)
	first := make([]byte, 16<<10)
	n, err := caller.Read(first)
	if err != nil || target == "" {
		return
	}
	callee, err := new(net.Dialer).DialContext(ctx, "tcp", target)
	if err != nil {
		return
	}
	defer callee.Close()
	greeting, ended := string(first[:n]), make(chan bool, 2)
	pass := func(to io.Writer, from io.Reader) {
		_, _ = io.Copy(gate{l, greeting, to}, from) // Either side's end is the connection's.
		ended <- true
	}
	go pass(callee, io.MultiReader(strings.NewReader(greeting), caller))
	go pass(caller, callee)
	<-ended
	gate{l, greeting, nil}.wait() // A partition hides a close too.
}

type gate struct {
	link     *link
	greeting string
	to       io.Writer
}

func (g gate) wait() {
	for g.link.blocks(g.greeting) {
		time.Sleep(20 * time.Millisecond)
	}
}

func (g gate) Write(data []byte) (int, error) {
	g.wait()
	return g.to.Write(data)
}
