package control

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/shuffle/shuffle/shuffled/internal/adminsock"
	"github.com/shuffle/shuffle/shuffled/internal/routes"
)

var (
	// ErrUnknownApp means that the application is not registered: it never was,
	// or it has been removed or deleted, or its lease has run out.
	ErrUnknownApp = errors.New("the application is not registered")
	// ErrDenied means that the daemon did not accept a call's signature, or has another peer secret.
	ErrDenied = errors.New("not authorized")
	// ErrDeletePending means that an application is deleted, and that the daemon will keep trying to delete the rest of its files.
	ErrDeletePending = errors.New("some files are not deleted yet")
	// ErrNoRoom means that no local directory takes new data.
	ErrNoRoom = errors.New("no local directory takes new data")
)

// Stage selects some of an application's outputs. At least one field must be set.
type Stage struct {
	// DAG is the number of a DAG in Tez's layout, or 0 for Hadoop's.
	DAG int `json:"dag,omitempty"`
	// Name selects the map ids that are Name, or Name and then '_', '-' or '.'
	// and more. So "s1" selects s1_m0 and not s10_m0. Without it the whole DAG goes.
	Name string `json:"name,omitempty"`
}

// AppClient manages one application's files through one daemon, which passes renewals
// and deletes on to its peers. It is safe for concurrent use, and needs no closing.
// Its calls return [ErrUnknownApp] once the application has gone.
type AppClient struct {
	id   string
	post func(ctx context.Context, target string, body []byte) (status int, reply []byte, err error)
}

// App returns a client for one application, which needs no secret. From another machine, use [Remote].
func (c *Client) App(id string) *AppClient {
	return &AppClient{id: id, post: func(ctx context.Context, target string, body []byte) (int, []byte, error) {
		request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://shuffled"+target, bytes.NewReader(body))
		if err != nil {
			return 0, nil, err
		}
		response, reply, err := roundTrip(c.transport, request)
		if err != nil {
			return 0, nil, c.explain(err)
		}
		return response.StatusCode, reply, nil
	}}
}

// Renew starts a new term of the lease, and returns its length, or 0 if the application has no lease.
func (a *AppClient) Renew(ctx context.Context) (time.Duration, error) {
	var renewal routes.Renewal
	reply, err := a.call(ctx, routes.Renew, nil)
	if err == nil {
		err = json.Unmarshal(reply, &renewal)
	}
	return renewal.Term, err
}

// KeepAlive renews the lease three times a term until ctx ends, and then returns
// ctx's error. It outlasts a daemon that is down or out of reach, and tells
// failed, unless that is nil, of each try that fails. It returns early with
// [ErrUnknownApp] or [ErrDenied], or with nil if the application has no lease.
func (a *AppClient) KeepAlive(ctx context.Context, failed func(error)) error {
	// Until the term is known, it may be the shortest.
	const minPause, maxPause, minTimeout, maxTimeout = 250 * time.Millisecond, 5 * time.Second, 2 * time.Second, 30 * time.Second
	var term time.Duration
	for {
		began := time.Now()
		try, cancel := context.WithTimeout(ctx, min(max(term/3, minTimeout), maxTimeout))
		granted, err := a.Renew(try)
		cancel()
		pause := min(max(term/10, minPause), maxPause)
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case err == nil && granted == 0, errors.Is(err, ErrUnknownApp), errors.Is(err, ErrDenied):
			return err
		case err == nil:
			term, pause = granted, granted/3
		case failed != nil:
			failed(err)
		}
		select {
		case <-time.After(pause - time.Since(began)):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Delete ends the registration, and returns once the application's files have
// gone from every local directory, or with [ErrDeletePending].
func (a *AppClient) Delete(ctx context.Context) error {
	_, err := a.call(ctx, routes.DeleteApp, nil)
	return err
}

// DeleteStage deletes the stage's outputs, if there are any. After an error some may remain: call it again.
func (a *AppClient) DeleteStage(ctx context.Context, stage Stage) error {
	if !utf8.ValidString(stage.Name) { // JSON would quietly turn it into another name.
		return fmt.Errorf("the stage's name %q is not UTF-8", stage.Name)
	}
	body, err := json.Marshal(stage)
	if err == nil {
		_, err = a.call(ctx, routes.DeleteStage, body)
	}
	return err
}

func (a *AppClient) call(ctx context.Context, route string, body []byte) ([]byte, error) {
	status, reply, err := a.post(ctx, route+"?app="+url.QueryEscape(a.id), body)
	if err != nil {
		return nil, err
	}
	switch status {
	case http.StatusOK:
		return reply, nil
	case routes.StatusUnknownApp:
		return nil, fmt.Errorf("%s: %w", a.id, ErrUnknownApp)
	case http.StatusUnauthorized:
		return nil, fmt.Errorf("%w: %s", ErrDenied, reply)
	case http.StatusAccepted:
		return nil, fmt.Errorf("%w, and the daemon will keep trying: %s", ErrDeletePending, reply)
	}
	return nil, fmt.Errorf("the daemon refused: %s", cmp.Or(string(bytes.TrimSpace(reply)), http.StatusText(status)))
}

// head is a response whose body has been read and closed.
type head struct {
	StatusCode int
	Header     http.Header
}

func roundTrip(transport http.RoundTripper, request *http.Request) (head, []byte, error) {
	response, err := transport.RoundTrip(request)
	if err != nil {
		return head{}, nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, routes.MaxBody))
	return head{response.StatusCode, response.Header}, body, err
}

// WritableDirs returns the local directories that take new data, the roomiest
// first, or [ErrNoRoom]. An engine asks before it places an output.
func (c *Client) WritableDirs(ctx context.Context) ([]string, error) {
	var disks []DiskStatus
	if err := c.call(ctx, http.MethodGet, adminsock.DisksRoute, nil, &disks); err != nil {
		return nil, err
	}
	slices.SortStableFunc(disks, func(a, b DiskStatus) int { return cmp.Compare(b.FreeBytes, a.FreeBytes) })
	var dirs []string
	noRoom := ErrNoRoom
	for _, disk := range disks {
		if disk.State == DiskOK {
			dirs = append(dirs, disk.Path)
		} else {
			noRoom = fmt.Errorf("%w; %s is %s: %s", noRoom, disk.Path, disk.State, disk.Cause)
		}
	}
	if len(dirs) == 0 {
		return nil, noRoom
	}
	return dirs, nil
}
