package spark

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"

	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/shuffled/internal/spark/executors"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// piece is where a block's bytes are.
type piece struct {
	file           *store.File
	offset, length int64
}

// The first byte of a key in the store's cache. Other front ends' keys are paths.
const (
	keyOutput = iota
	keyEmptyOutput
	keyWholeFile
)

func (c *conn) cacheKey(kind byte, e *executors.Executor, owner int64, number int32) []byte {
	key := binary.LittleEndian.AppendUint64(append(c.key[:0], kind), e.Serial)
	return binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint64(key, uint64(owner)), uint32(number))
}

// find looks up a block. If it was served lately, that takes no system call and no allocation.
func (c *conn) find(e *executors.Executor, list *blockList, b block) (piece, error) {
	if e.Gone() {
		return piece{}, errUnregistered
	}
	if list.cached {
		key := c.cacheKey(keyWholeFile, e, b.owner, b.first)
		if output := c.cfg.Store.Cached(key); output != nil {
			return whole(output), nil
		}
		return c.loadWhole(e, string(key), list.name(b))
	}
	output := c.cfg.Store.Cached(c.cacheKey(keyOutput, e, b.owner, list.shuffle))
	if output == nil {
		var err error
		if output, err = c.loadOutput(e, list.shuffle, b.owner); err != nil {
			return piece{}, err
		}
	}
	return partitions(output, b)
}

// partitions returns a range of a map's output.
func partitions(output *store.Output, b block) (piece, error) {
	// The index has no checksum, but must end where the data does. If it does not,
	// one of them is cut short or they are not a pair, and no offset can be trusted.
	if end, data := output.End(), output.Data(); end != data.Size() && !output.IsIndexAlone() {
		data.Doubt()
		return piece{}, corrupt(data.Name(), "it has %d bytes, but its index ends at %d", data.Size(), end)
	}
	extents, err := output.Extents(int(b.first), int(b.last))
	if err != nil {
		return piece{}, err
	}
	start, last := extents[0].Offset, extents[len(extents)-1]
	return piece{file: output.Data(), offset: start, length: last.Offset + last.StoredLength - start}, nil
}

func whole(output *store.Output) piece {
	return piece{file: output.Data(), length: output.Data().Size()}
}

func mapFile(shuffle int32, mapID int64, suffix string) string {
	return fmt.Sprintf("shuffle_%d_%d_0.%s", shuffle, mapID, suffix)
}

func (c *conn) loadOutput(e *executors.Executor, shuffle int32, mapID int64) (*store.Output, error) {
	index, data := mapFile(shuffle, mapID, "index"), mapFile(shuffle, mapID, "data")
	output, err := c.load(e, string(c.cacheKey(keyOutput, e, mapID, shuffle)), index, data, readIndex)
	if errors.Is(err, store.ErrMissing) {
		// A map that wrote nothing may have left no data file.
		alone, aloneErr := c.load(e, string(c.cacheKey(keyEmptyOutput, e, mapID, shuffle)), index, index, readIndex)
		if aloneErr == nil && alone.End() == 0 {
			return alone, nil
		}
	}
	return output, err
}

// loadWhole returns a file that has no index. The store checks it against itself.
func (c *conn) loadWhole(e *executors.Executor, key, name string) (piece, error) {
	output, err := c.load(e, key, name, name, func(string, io.ReaderAt, int64) (format.Index, error) { return nil, nil })
	if err != nil {
		return piece{}, err
	}
	return whole(output), nil
}

// indexReader is the type of [store.Spec].ReadIndex.
type indexReader = func(string, io.ReaderAt, int64) (format.Index, error)

func (c *conn) load(e *executors.Executor, key, index, data string, read indexReader) (*store.Output, error) {
	spec, err := c.cfg.spec(e, index, data, read)
	if err != nil {
		return nil, err
	}
	return c.cfg.Store.Load(key, spec)
}

func (cfg *Config) spec(e *executors.Executor, index, data string, read indexReader) (store.Spec, error) {
	indexPath, _, indexErr := e.Locate(index)
	dataPath, dir, dataErr := e.Locate(data)
	spec := store.Spec{Index: indexPath, Data: dataPath, ReadIndex: read, App: e.App}
	if index != data {
		spec.Name = copyName(e, index)
	}
	if err := cmp.Or(indexErr, dataErr); err != nil || !cfg.CheckOwner {
		return spec, err
	}
	uid, err := cfg.owner(e, dir)
	if spec.Owner = &uid; errors.Is(err, fs.ErrNotExist) {
		uid, err = math.MaxUint32, nil // No file has this owner, but a copy needs none.
	}
	return spec, err
}

// owner returns who must own the executor's files in dir.
func (cfg *Config) owner(e *executors.Executor, dir store.Path) (uint32, error) {
	app := cfg.Apps.Get([]byte(e.App))
	if app == nil {
		info, err := dir.StatDir()
		return info.Owner, err
	}
	uid, err := app.UID()
	if err != nil { // The directory of users may be out of reach for a moment.
		return 0, fmt.Errorf("%w: %w", err, errRetry)
	}
	return uid, nil
}
