package fuzz

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/shuffle/shuffle/fetcher"
	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/internal/wire"
)

const secret = "secret"

func FuzzSegmentHeader(f *testing.F) {
	f.Add(wire.AppendSegmentHeader(nil, "attempt_1", 300, format.Extent{RawLength: 1 << 33, StoredLength: 127}))
	f.Add([]byte("\x8c\x7f\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, b []byte) {
		header, size, err := wire.ParseSegmentHeader(b)
		if err != nil {
			if err != io.ErrUnexpectedEOF && !errors.Is(err, wire.ErrBadHeader) {
				t.Fatal(err)
			}
			return
		}
		extent := format.Extent{RawLength: header.RawLength, StoredLength: header.StoredLength}
		again, _, _ := wire.ParseSegmentHeader(wire.AppendSegmentHeader(nil, string(header.MapID), int(header.Partition), extent))
		if _, _, short := wire.ParseSegmentHeader(b[:size-1]); short != io.ErrUnexpectedEOF || fmt.Sprint(again) != fmt.Sprint(header) {
			t.Fatalf("%v in %d bytes; encoded again, %v; cut short, %v", header, size, again, short)
		}
	})
}

// FuzzReply gives the fetcher any bytes as a server's reply.
func FuzzReply(f *testing.F) {
	data, extent := oneSegment(f, format.LZ4)
	hadoop := append(wire.AppendSegmentHeader(nil, "m", 0, extent), data...)
	diskError := wire.AppendSegmentHeader(nil, wire.DiskErrorPrefix+": gone", -1, format.Extent{RawLength: -1, StoredLength: -1})
	const ok = "HTTP/1.1 200 OK\r\nname: mapreduce\r\nversion: 1.0.0\r\nReplyHash: HASH\r\n"
	for _, body := range [][]byte{hadoop, slices.Concat([]byte{1}, hadoop), diskError, slices.Concat([]byte{1}, diskError)} {
		for _, tez := range []bool{false, true} {
			f.Add(tez, fmt.Appendf(nil, "%sContent-Length: %d\r\n\r\n%s", ok, len(body), body))
			f.Add(tez, fmt.Appendf(nil, "%sTransfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n", ok, len(body), body))
		}
	}
	f.Add(false, []byte("HTTP/1.1 429 TOO MANY REQUESTS\r\nRetry-After: 1000\r\n\r\n"))
	f.Add(false, []byte("HTTP/1.1 500 Oops\r\nShuffle-Fault: missing\r\nShuffle-Fault-Map: m\r\n\r\ntext"))
	tempDir := f.TempDir()

	f.Fuzz(func(t *testing.T, tez bool, reply []byte) {
		pool, err := fetcher.NewPool(fetcher.PoolConfig{Memory: 1 << 20, Dial: func(context.Context, string, string) (net.Conn, error) {
			return &cannedConn{reply: reply}, nil
		}})
		check(t, err)
		defer pool.Close()
		config := fetcher.Config{App: "app", Secret: []byte(secret), Tasks: 1, Codec: format.LZ4, Pool: pool, TempDir: tempDir, StallTimeout: time.Nanosecond}
		if tez {
			config.DAG = 1
		}
		consumer, err := fetcher.New(config)
		check(t, err)
		check(t, consumer.Add(fetcher.Input{MapID: "m", Hosts: []string{"canned:1"}}))
		for record, err := range consumer.Unordered(t.Context()) {
			if _, typed := errors.AsType[*fetcher.Failure](err); err != nil && !typed {
				t.Fatalf("an error that is no failure: %v", err)
			} else if err == nil && string(record.Key)+string(record.Value) != "key"+string(bytes.Repeat([]byte("value"), 40)) {
				t.Fatalf("a record that was never written: %q", record)
			}
		}
	})
}

// cannedConn answers a request with fixed bytes, in which it signs in place of HASH.
type cannedConn struct {
	net.Conn
	reply  []byte
	unread bytes.Reader
}

func (c *cannedConn) Write(message []byte) (int, error) {
	request, err := http.ReadRequest(bufio.NewReader(bytes.NewReader(message)))
	if err != nil {
		return 0, err
	}
	signer, err := wire.NewSigner("", []byte(secret))
	if err != nil {
		return 0, err
	}
	c.unread.Reset(bytes.Replace(c.reply, []byte("HASH"), signer.AppendReplyHash(nil, []byte(request.Header.Get("UrlHash"))), 1))
	return len(message), nil
}

func (c *cannedConn) Read(p []byte) (int, error)     { return c.unread.Read(p) }
func (*cannedConn) Close() error                     { return nil }
func (*cannedConn) SetReadDeadline(time.Time) error  { return nil }
func (*cannedConn) SetWriteDeadline(time.Time) error { return nil }
