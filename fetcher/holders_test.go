package fetcher

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/shuffle/shuffle/internal/signed"
)

// oracle makes "oracle:1" a daemon that gives one answer about holders, signed with a secret.
func (r *rig) oracle(secret, answer string) {
	key, err := signed.DeriveKey([]byte(secret), signed.Engine)
	must(r.t, err)
	r.poolConfig.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
		if address != "oracle:1" {
			return r.dial(ctx, network, address)
		}
		client, server := net.Pipe()
		r.wg.Go(func() {
			defer server.Close()
			if request, err := http.ReadRequest(bufio.NewReader(server)); err == nil {
				_, _ = io.Copy(io.Discard, request.Body)
				proof := key.SignReply(request.Header.Get(signed.Header), []byte(answer))
				fmt.Fprintf(server, "HTTP/1.1 200 OK\r\nConnection: close\r\n%s: %s\r\nContent-Length: %d\r\n\r\n%s", signed.ReplyHeader, proof, len(answer), answer)
			}
		})
		return client, nil
	}
}

func TestAPeerIsAskedAtOnceWhoElseHoldsAnOutput(t *testing.T) {
	for name, spoil := range map[string]func(*rig, *peer){
		"refused": func(r *rig, p *peer) { r.crash(p.address) },
		"missing": func(_ *rig, p *peer) { clear(p.outputs) },
		"corrupt": func(_ *rig, p *peer) { p.put("m1", p.outputs["m1"].flipped(20)) },
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, 50, func(t *testing.T, r *rig) {
				bad, began := r.host("bad:1"), time.Now()
				inputs := r.serve(0, 50, 500, bad, r.host("good:1"))
				for i := range inputs {
					inputs[i].Hosts = [][]string{{"bad:1"}, {"gone:1", "gone:2"}, {"gone:2", "gone:1"}}[i%3]
				}
				spoil(r, bad)
				r.oracle(testSecret, `{"holders":["bad:1","no port","good:1"]}`)
				r.config.Peers = []string{"bad:1", "gone:1", "oracle:1"}
				r.gotAll(r.fetchAll(inputs...))
				r.expectReports()
				equal(t, "delay", time.Since(began), 0)
			})
		})
	}
}

func TestWithoutATrueAnswerAHostHasItsUsualTries(t *testing.T) {
	for secret, answer := range map[string]string{testSecret: `{"problem":"not-found"}`, "another secret": `{"holders":["good:1"]}`} {
		withRig(t, 1, func(t *testing.T, r *rig) {
			input := r.serve(0, 1, 500, r.host("good:1"))[0]
			input.Hosts = []string{"bad:1"}
			r.oracle(secret, answer)
			r.config.Peers, r.config.ConnectTimeout = []string{"oracle:1"}, 12500*time.Millisecond
			_, err := r.fetchAll(input)
			is(t, err, KindConnect)
			equal(t, "dials", r.dialTimes("bad:1"), []time.Duration{0, 5 * time.Second, 10 * time.Second})
			equal(t, "the error names the host", strings.Contains(err.Error(), "bad:1"), true)
		})
	}
}
