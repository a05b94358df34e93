package server_test

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"io"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/shuffle/shuffle/shuffled/control"
	rig "github.com/shuffle/shuffle/shuffled/internal/testrig"
)

// tap passes one connection on to an address. Sent returns what the client sent, once it has closed.
func tap(t *testing.T, address string) (tapped string, sent func() []byte) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	rig.Check(t, err)
	far := rig.Dial(t, address).Conn
	var seen bytes.Buffer
	var copying sync.WaitGroup
	copying.Go(func() {
		defer far.Close()
		if near, err := listener.Accept(); err == nil {
			defer near.Close()
			copying.Go(func() { _, _ = io.Copy(near, far) })
			_, _ = io.Copy(far, io.TeeReader(near, &seen))
		}
	})
	sent = func() []byte {
		listener.Close()
		copying.Wait()
		return seen.Bytes()
	}
	t.Cleanup(func() { sent() })
	return listener.Addr().String(), sent
}

func TestAnEngineRegistersForTheClusterOverTheLink(t *testing.T) {
	t.Parallel()
	all := startMembers(t, 2)
	peerSecret := all[0].cfg.Cluster.Secret
	app := control.App{ID: "from-afar", User: "u", Secret: []byte("the application's secret"), Lease: time.Hour}

	if err := control.AddRemoteApp(t.Context(), all[0].Addr(), app.Secret, app); !errors.Is(err, control.ErrDenied) {
		t.Errorf("with the wrong peer secret: %v", err)
	}
	if err := control.AddRemoteApp(t.Context(), all[0].Addr(), peerSecret, control.App{ID: app.ID, User: "u"}); err == nil || !strings.Contains(err.Error(), "the secret is empty") {
		t.Errorf("without a secret of its own: %v", err)
	}
	if err := control.AddRemoteApp(t.Context(), startNode(t).Addr(), peerSecret, app); err == nil || !strings.Contains(err.Error(), "not a daemon with peers") {
		t.Errorf("with a daemon that stands alone: %v", err)
	}
	if all[0].knows(app.ID) {
		t.Fatal("a registration that was refused has been made")
	}

	address, sent := tap(t, all[0].Addr())
	rig.Check(t, control.AddRemoteApp(t.Context(), address, peerSecret, app))
	for _, clear := range []string{app.ID, string(app.Secret), base64.StdEncoding.EncodeToString(app.Secret)} {
		if bytes.Contains(sent(), []byte(clear)) {
			t.Errorf("%q crossed the network in the clear", clear)
		}
	}
	for _, n := range all {
		if term, err := control.Remote(n.Addr(), app, nil).Renew(t.Context()); term != app.Lease {
			t.Errorf("a signed call got %v, %v", term, err)
		}
	}
}

func TestRegisteringWithASilentDaemonEndsWithItsContext(t *testing.T) {
	t.Parallel()
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	rig.Check(t, err)
	defer silent.Close()
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if err := control.AddRemoteApp(ctx, silent.Addr().String(), []byte("secret"), rig.App); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}
