package fetcher

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/internal/wire"
)

const (
	testApp    = "job_1_0001"
	testSecret = "open sesame"
)

// network is a set of scriptable peers behind a dialer. Its connections are
// pipes, so it runs on synctest's clock.
type network struct {
	t *testing.T

	mu    sync.Mutex
	peers map[string]*peer
	dials map[string][]time.Time
	conns []net.Conn
	done  chan struct{}
	wg    sync.WaitGroup
}

func newNetwork(t *testing.T) *network {
	n := &network{t: t, peers: map[string]*peer{}, dials: map[string][]time.Time{}, done: make(chan struct{})}
	t.Cleanup(func() {
		close(n.done)
		n.closeConns()
		n.wg.Wait()
	})
	return n
}

func (n *network) closeConns() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, conn := range n.conns {
		conn.Close()
	}
}

// host starts a peer that behaves as a stock handler does.
func (n *network) host(address string) *peer {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.peers[address] = &peer{network: n, address: address, outputs: map[string]output{}}
	return n.peers[address]
}

// crash makes a host refuse connections.
func (n *network) crash(address string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.peers, address)
}

func (n *network) revive(p *peer) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.peers[p.address] = p
}

func (n *network) dial(ctx context.Context, _, address string) (net.Conn, error) {
	n.mu.Lock()
	n.dials[address] = append(n.dials[address], time.Now())
	p := n.peers[address]
	n.mu.Unlock()
	if strings.HasPrefix(address, "blackhole") {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	if p == nil {
		return nil, syscall.ECONNREFUSED
	}
	client, server := net.Pipe()
	n.mu.Lock()
	defer n.mu.Unlock()
	n.conns = append(n.conns, server)
	n.wg.Go(func() { p.serve(server) })
	return client, nil
}

// dialTimes returns when a host was dialled, counted from its first dial.
func (n *network) dialTimes(address string) (times []time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, at := range n.dials[address] {
		times = append(times, at.Sub(n.dials[address][0]))
	}
	return times
}

type peer struct {
	*network
	address string
	// tez selects the dialect, and script may change each reply before it is sent.
	tez    bool
	script func(*exchange)

	// network.mu guards these.
	outputs      map[string]output
	requests     []*exchange
	active, peak int
}

// exchange is a request, and the reply that it is to get.
type exchange struct {
	line        string
	maps        []string
	first, last int

	status  int
	headers map[string]string
	body    []byte
	// starts holds where each map begins in body.
	starts []int
	// stopAt, unless negative, is how much of body is sent; then the peer hangs or closes.
	stopAt int
	hang   bool
	// mute sends nothing at all; pace sends a byte at a time.
	mute           bool
	delay, pace    time.Duration
	omitLength     bool
	closeAfterward bool
}

func (p *peer) put(mapID string, out output) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.outputs[mapID] = out
}

func (p *peer) seen() []*exchange {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.requests)
}

func (p *peer) serve(conn net.Conn) {
	defer conn.Close()
	for in := bufio.NewReader(conn); ; {
		request, err := http.ReadRequest(in)
		if err != nil {
			return
		}
		x := p.answer(request)
		if p.script != nil {
			p.script(x)
		}
		time.Sleep(x.delay)
		p.mu.Lock()
		p.active--
		p.mu.Unlock()
		if !x.send(conn) {
			if x.hang {
				_, _ = io.Copy(io.Discard, conn)
			}
			return
		}
	}
}

func (p *peer) answer(request *http.Request) *exchange {
	query := request.URL.Query()
	x := &exchange{
		line: "GET " + request.RequestURI + " HTTP/1.1", maps: strings.Split(query.Get("map"), ","),
		status: http.StatusOK, stopAt: -1, headers: map[string]string{"name": wire.Name, "version": wire.Version},
	}
	first, last, isRange := strings.Cut(query.Get("reduce"), "-")
	x.first, _ = strconv.Atoi(first)
	if x.last = x.first; isRange {
		x.last, _ = strconv.Atoi(last)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.requests, p.active, p.peak = append(p.requests, x), p.active+1, max(p.peak, p.active+1)

	signer, _ := wire.NewSigner("", []byte(testSecret))
	port, _ := portOf(p.address)
	urlHash := signer.AppendURLHash(nil, port, []byte(request.RequestURI))
	switch {
	case len(x.line) > wire.MaxStockRequestLine || isRange && !p.tez:
		return x.refuse(http.StatusBadRequest, "Bad request")
	case query.Get("job") != testApp:
		return x.refuse(http.StatusUnauthorized, "Can't find job token for job "+query.Get("job")+" !!")
	case request.Header.Get("UrlHash") != string(urlHash):
		return x.refuse(http.StatusUnauthorized, "Verification of the hashReply failed")
	}
	x.headers["ReplyHash"] = string(signer.AppendReplyHash(nil, urlHash))
	for _, id := range x.maps {
		out, found := p.outputs[id]
		switch {
		case !found && p.tez:
			x.body = wire.AppendSegmentHeader(nil, wire.DiskErrorPrefix+": Could not find it", -1, format.Extent{RawLength: -1, StoredLength: -1})
			x.omitLength = true
			return x
		case !found:
			return x.refuse(http.StatusInternalServerError, "Could not find it in any of the configured local directories")
		case x.last >= len(out.index):
			return x.refuse(http.StatusInternalServerError, "Invalid request  Reducer = 9 Index Info Length = 1")
		}
		x.appendMap(id, out, p.tez)
	}
	return x
}

func (x *exchange) appendMap(id string, out output, tez bool) {
	if x.starts = append(x.starts, len(x.body)); tez {
		x.body = format.AppendVLong(x.body, int64(x.last-x.first+1))
	}
	for partition := x.first; partition <= x.last; partition++ {
		x.body = wire.AppendSegmentHeader(x.body, id, partition, out.index[partition])
	}
	for _, extent := range out.index[x.first : x.last+1] {
		x.body = append(x.body, out.data[extent.Offset:][:extent.StoredLength]...)
	}
}

func (x *exchange) refuse(status int, text string) *exchange {
	x.status, x.body, x.closeAfterward = status, []byte(text), true
	delete(x.headers, "ReplyHash")
	return x
}

// stopInside ends the reply just short of the end of a map, and reports whether it was asked for.
func (x *exchange) stopInside(mapID string) bool {
	i := slices.Index(x.maps, mapID)
	if i >= 0 {
		x.stopAt = append(x.starts, len(x.body))[i+1] - 5
	}
	return i >= 0
}

func (x *exchange) send(conn net.Conn) (keepAlive bool) {
	if x.mute {
		return false
	}
	var head bytes.Buffer
	fmt.Fprintf(&head, "HTTP/1.1 %d %s\r\n", x.status, http.StatusText(x.status))
	for name, value := range x.headers {
		fmt.Fprintf(&head, "%s: %s\r\n", name, value)
	}
	if !x.omitLength {
		fmt.Fprintf(&head, "content-length: %d\r\n", len(x.body))
	}
	body, step := x.body, max(1, len(x.body))
	if x.stopAt >= 0 {
		body = body[:x.stopAt]
	}
	if x.pace > 0 {
		step = 1
	}
	_, err := conn.Write(append(head.Bytes(), "\r\n"...))
	for part := range slices.Chunk(body, step) {
		if time.Sleep(x.pace); err == nil {
			_, err = conn.Write(part)
		}
	}
	return err == nil && x.stopAt < 0 && !x.omitLength && !x.closeAfterward
}
