package hadoop

import (
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"
	"unsafe"

	"github.com/valyala/fasthttp"

	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/internal/layout"
	"github.com/shuffle/shuffle/internal/wire"
	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/apps"
	"github.com/shuffle/shuffle/shuffled/internal/observe"
	"github.com/shuffle/shuffle/shuffled/internal/send"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

const (
	// maxSegments bounds a request's maps times its partitions, and so the plan of its reply to 24 MiB.
	maxSegments = 1 << 20
	// keptSegments is the largest plan whose memory a connection keeps for its next request.
	keptSegments = 4096
)

// fetch resolves every map before the status line goes out, so that a bad one
// can be named and Content-Length is exact.
func (f *Frontend) fetch(ctx *fasthttp.RequestCtx, c *conn, app *apps.App) *refusal {
	request, reply := &c.request, &c.reply
	keepAlive := (request.keepAlive || f.cfg.KeepAlive) && !c.accepted.ShouldClose() && !ctx.Request.Header.ConnectionClose()
	reply.start(app, request)
	reply.began = ctx.Time()
	for _, id := range request.maps {
		refused := reply.add(id)
		if refused == nil {
			continue
		}
		if f.cfg.Dialect != Tez || !refused.blamesProducer() {
			reply.Close()
			return refused
		}
		// Tez's client blames the map that it expects next, so the good ones go first.
		refused.app = app.ID
		f.report(ctx, refused)
		reply.endWithDiskError(refused.text)
		keepAlive = false
		break
	}
	head := &ctx.Response.Header
	head.SetBytesV(wire.HeaderReplyHash, request.signature)
	if f.cfg.Copies {
		head.Set(wire.HeaderCopies, "1")
	}
	if keepAlive {
		head.Set(fasthttp.HeaderConnection, "Keep-Alive")
		head.Set(fasthttp.HeaderKeepAlive, f.keepAliveValue)
	} else {
		head.SetConnectionClose()
	}
	ctx.Response.ImmediateHeaderFlush = true // into the connection's queue, ahead of the body
	ctx.SetBodyStream(reply, int(reply.length))
	return nil
}

// reply is the body of a fetch, as a plan. A connection reuses one.
//
//	Hadoop, for each map:  header, segment
//	Tez, for each map:     vlong count, count headers, count segments
type reply struct {
	frontend *Frontend
	conn     *send.Conn
	app      *apps.App
	request  *request
	began    time.Time

	parts []part
	// extents are the parts', in order. They are copies, so that a slow reader
	// does not keep whole indexes alive after the cache has let go.
	extents   []format.Extent
	diskError []byte // follows the parts
	length    int64

	key     []byte // the outputs' directory, then the map id being looked up
	dirSize int
	header  []byte // scratch space
}

// part is what one map contributes.
type part struct {
	id   []byte
	file *store.File
}

func (r *reply) start(app *apps.App, request *request) {
	r.app, r.request = app, request
	r.key = append(append(r.key[:0], app.Dir...), '/')
	if request.dag != layout.NoDAG {
		r.key = append(strconv.AppendInt(append(r.key, "dag_"...), int64(request.dag), 10), '/')
	}
	r.key = append(r.key, "output/"...)
	r.dirSize = len(r.key)
}

// add plans one map's part.
func (r *reply) add(id []byte) *refusal {
	r.key = append(r.key[:r.dirSize], id...)
	// Only a safe id is ever loaded, so one that hits needs no check.
	output := r.frontend.cfg.Store.Cached(r.key)
	if output == nil {
		if err := layout.CheckName("map id", string(id)); err != nil {
			return badRequest("Bad map parameter: " + err.Error())
		}
		var err error
		if output, err = r.load(string(id)); err != nil {
			return mapFault(id, err)
		}
	}
	extents, err := output.Extents(r.request.first, r.request.last)
	if err != nil {
		return mapFault(id, err)
	}
	if len(extents)*len(r.request.maps) > maxSegments {
		return badRequest(fmt.Sprintf("The request is for more than %d segments: ask for fewer maps or partitions at once", maxSegments))
	}
	r.parts, r.extents = append(r.parts, part{id: id, file: output.Data()}), append(r.extents, extents...)
	for i, extent := range extents {
		r.length += int64(len(r.encodeHeader(id, extents, i))) + extent.StoredLength
	}
	return nil
}

func (r *reply) load(id string) (*store.Output, error) {
	name := layout.OutputsDir(r.request.dag) + "/" + id
	dir := r.app.Dir + "/" + name + "/"
	spec := store.Spec{
		Index:     store.Path{Name: dir + layout.IndexFile},
		Data:      store.Path{Name: dir + layout.DataFile},
		ReadIndex: format.ReadIndex,
		App:       r.app.ID,
		Name:      name,
	}
	if r.frontend.cfg.CheckOwner {
		uid, err := r.app.UID()
		if err != nil {
			return nil, err
		}
		spec.Owner = &uid
	}
	return r.frontend.cfg.Store.Load(string(r.key), spec)
}

// encodeHeader returns the header of extents[i], after Tez's count if it is the
// first. The bytes last until the next call.
func (r *reply) encodeHeader(id []byte, extents []format.Extent, i int) []byte {
	r.header = r.header[:0]
	if i == 0 && r.frontend.cfg.Dialect == Tez {
		r.header = format.AppendVLong(r.header, int64(len(extents)))
	}
	mapID := unsafe.String(unsafe.SliceData(id), len(id)) // A conversion would allocate for YARN's long ids.
	r.header = wire.AppendSegmentHeader(r.header, mapID, r.request.first+i, extents[i])
	return r.header
}

// endWithDiskError adds the header that makes Tez rerun the producer at once.
// Stock omits the count before it, and so its own client fails to recognise it.
func (r *reply) endWithDiskError(text string) {
	id := wire.DiskErrorPrefix + ": " + text
	id = strings.ToValidUTF8(id[:min(len(id), wire.MaxIDLength)], "")
	r.diskError = wire.AppendSegmentHeader(format.AppendVLong(nil, 1), id, -1, format.Extent{StoredLength: -1, RawLength: -1})
	r.length += int64(len(r.diskError))
}

// WriteTo sends the body. It passes over fasthttp's writer, which would hide the socket from sendfile.
func (r *reply) WriteTo(io.Writer) (int64, error) {
	var segments, bytes int64
	var err error
	each := r.request.last - r.request.first + 1
	for i := range r.parts {
		p := &r.parts[i]
		var n int64
		if n, err = r.writePart(p, r.extents[i*each:][:each]); err != nil {
			r.cutShort(p, err)
			break
		}
		segments, bytes = segments+int64(each), bytes+n
	}
	r.frontend.counters.segments.Add(segments)
	r.frontend.counters.bytes.Add(bytes)
	if err != nil {
		// What is queued still goes out, so the client sees which map broke off. No error text follows it.
		return 0, err
	}
	if _, err = r.conn.Write(r.diskError); err == nil {
		err = r.conn.Flush()
	}
	if err != nil {
		r.lost(err)
		return 0, err
	}
	if r.diskError == nil {
		r.frontend.counters.latency.Add(time.Since(r.began))
		r.app.Usage.Add(bytes)
	}
	return r.length, nil
}

// writePart returns the bytes of segments that it wrote.
func (r *reply) writePart(p *part, extents []format.Extent) (total int64, err error) {
	for i := range extents {
		if _, err := r.conn.Write(r.encodeHeader(p.id, extents, i)); err != nil {
			return 0, err
		}
	}
	// Engines lay partitions end to end, which makes one range of them, but the format does not promise it.
	var start, end int64
	for _, extent := range extents {
		if extent.StoredLength == 0 {
			continue
		}
		if extent.Offset != end {
			if err := r.conn.WriteRange(p.file, start, end-start); err != nil {
				return 0, err
			}
			start = extent.Offset
		}
		end = extent.Offset + extent.StoredLength
		total += extent.StoredLength
	}
	return total, r.conn.WriteRange(p.file, start, end-start)
}

func (r *reply) cutShort(p *part, err error) {
	var fileError *send.FileError
	if !errors.As(err, &fileError) {
		r.lost(err)
		return
	}
	p.file.Doubt()
	r.frontend.fail("reply cut short", r.conn.RemoteAddr(), observe.FaultKind(err), control.Failure{App: r.app.ID, Map: string(p.id), Cause: err.Error()})
}

// SupportsBodyWriteTo tells fasthttp to call WriteTo.
func (*reply) SupportsBodyWriteTo() bool { return true }

// Read is there only to make a reply a body stream.
func (*reply) Read([]byte) (int, error) { return 0, errors.ErrUnsupported }

// Close lets go of the outputs. fasthttp calls it however the reply ended.
func (r *reply) Close() error {
	clear(r.parts)
	r.app, r.parts, r.diskError, r.length = nil, r.parts[:0], nil, 0
	if r.extents = r.extents[:0]; cap(r.extents) > keptSegments {
		r.extents = nil
	}
	return nil
}
