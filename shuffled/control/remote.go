package control

import (
	"bytes"
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/shuffle/shuffle/internal/peerwire"
	"github.com/shuffle/shuffle/internal/signed"
	"github.com/shuffle/shuffle/shuffled/internal/routes"
)

// AddRemoteApp is [Client.AddApp] for an engine on a machine with no daemon. It calls
// any one daemon of a cluster, at its --listen address, over the encrypted link that
// peers use. It returns [ErrDenied] unless peerSecret is theirs. Only ctx bounds the wait.
func AddRemoteApp(ctx context.Context, address string, peerSecret []byte, app App) error {
	registration, err := app.encode()
	if err != nil {
		return err
	}
	tlsConfig, err := peerwire.TLSConfig(peerSecret)
	if err != nil {
		return err
	}
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err == nil {
		defer socket.Close()
		defer context.AfterFunc(ctx, func() { socket.Close() })()
		secured := tls.Client(socket, tlsConfig)
		if _, err = peerwire.Greet(socket, secured, peerwire.Hello{Service: peerwire.RegisterService, Encrypt: true}); err == nil {
			err = peerwire.Ask(secured, registration, nil)
		}
	}
	switch {
	case err == nil:
		return nil
	case errors.As(err, new(peerwire.Refusal)):
		return fmt.Errorf("the daemon refused: %w", err)
	case errors.Is(err, peerwire.ErrWrongSecret):
		return fmt.Errorf("%w: %w", ErrDenied, err)
	}
	return fmt.Errorf("calling the daemon at %s: %w", address, cmp.Or(context.Cause(ctx), err))
}

// Remote returns a client for one application on the daemon whose --listen or
// --tez-listen address is given as HOST:PORT. Calls are signed with a key derived
// from app.Secret, which is never sent. tlsConfig is nil for a port without TLS.
func Remote(address string, app App, tlsConfig *tls.Config) *AppClient {
	base := url.URL{Scheme: "http", Host: address}
	if tlsConfig != nil {
		base.Scheme = "https"
	}
	transport := &http.Transport{DisableKeepAlives: true, TLSClientConfig: tlsConfig}
	key, keyErr := signed.DeriveKey(app.Secret, signed.Engine)
	return &AppClient{id: app.ID, post: func(ctx context.Context, target string, body []byte) (int, []byte, error) {
		if keyErr != nil {
			return 0, nil, keyErr
		}
		request, err := http.NewRequestWithContext(ctx, http.MethodPost, base.String()+target, bytes.NewReader(body))
		if err != nil {
			return 0, nil, err
		}
		signature := key.Sign(signed.Call{Method: request.Method, Target: target, Body: body}, time.Now())
		request.Header.Set(signed.Header, signature)
		length := signed.Call{Method: routes.LengthHeader, Target: target, Body: strconv.AppendInt(nil, int64(len(body)), 10)}
		request.Header.Set(routes.LengthHeader, key.Sign(length, time.Now()))
		response, reply, err := roundTrip(transport, request)
		if err != nil {
			return 0, nil, fmt.Errorf("calling the daemon at %s: %w", address, err)
		}
		proof := response.Header.Get(signed.ReplyHeader)
		if response.StatusCode < http.StatusMultipleChoices && !hmac.Equal([]byte(proof), []byte(key.SignReply(signature, reply))) {
			return 0, nil, fmt.Errorf("the server at %s does not know the application's secret", address)
		}
		return response.StatusCode, reply, nil
	}}
}
