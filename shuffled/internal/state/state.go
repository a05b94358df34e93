// Package state keeps what the daemon must remember across restarts, as tables
// of JSON values in one bbolt file. Holding it open locks the state directory.
package state

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// FileName is the database's name in the state directory.
const FileName = "state.db"

// version is the only layout that this build reads or writes.
const version = "1"

var metaBucket, versionKey = []byte("meta"), []byte("version")

// DB is the open state. A change is on disk when its call returns.
type DB struct {
	bolt *bbolt.DB
}

// Open creates the directory and the database if need be, and locks them.
func Open(dir string) (*DB, error) {
	if err := makePrivate(dir); err != nil {
		return nil, fmt.Errorf("state directory: %w", err)
	}
	path := filepath.Join(dir, FileName)
	db := new(DB)
	err := surviveDamage(func() (err error) {
		// The wait covers a predecessor that has been killed and has not yet gone.
		if db.bolt, err = bbolt.Open(path, 0o600, &bbolt.Options{Timeout: time.Second}); err != nil {
			return err
		}
		return db.checkVersion(dir)
	})
	if err == nil {
		return db, nil
	}
	if db.bolt != nil {
		db.bolt.Close()
	}
	if errors.Is(err, bolterrors.ErrTimeout) {
		return nil, fmt.Errorf("another daemon is using the state directory %s", dir)
	}
	return nil, fmt.Errorf("cannot use %s, and left it as it is: %w", path, err)
}

// makePrivate creates dir with mode 0700. An existing one is given that mode
// only while it is empty: one such as /var/lib is not ours to close.
func makePrivate(dir string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	info, err := os.Stat(dir)
	if err != nil || info.Mode().Perm()&0o077 == 0 {
		return err
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	if len(entries) == 0 && info.Mode()&fs.ModeSticky == 0 {
		if err = os.Chmod(dir, 0o700); !errors.Is(err, fs.ErrPermission) {
			return err
		}
	}
	if info.Mode().Perm()&0o002 != 0 {
		return fmt.Errorf("anyone may write to %s: name a directory of the daemon's own", dir)
	}
	return nil
}

// checkVersion refuses a layout that it does not know, and stamps a new database.
func (db *DB) checkVersion(dir string) error {
	var isNew bool
	err := db.bolt.View(func(tx *bbolt.Tx) error {
		var found string
		if meta := tx.Bucket(metaBucket); meta != nil {
			found = string(meta.Get(versionKey))
		}
		firstTable, _ := tx.Cursor().First()
		if isNew = firstTable == nil; !isNew && found != version {
			return fmt.Errorf("it has version %q, and this daemon knows only version %s", found, version)
		}
		return nil
	})
	if err != nil || !isNew {
		return err
	}
	if err := db.put(metaBucket, versionKey, []byte(version)); err != nil {
		return err
	}
	// bbolt syncs the file, but not the names that lead to it.
	if err := syncDir(dir); err != nil {
		return err
	}
	if err := syncDir(filepath.Join(dir, "..")); !errors.Is(err, fs.ErrPermission) {
		return err
	}
	return nil
}

func syncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

// surviveDamage runs read, and turns into an error the panic or memory fault
// with which bbolt meets a damaged or truncated file.
func surviveDamage(read func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("the file is damaged (%v)", cause)
		}
	}()
	return read()
}

// Close unlocks the directory.
func (db *DB) Close() error { return db.bolt.Close() }

func (db *DB) put(table, key, value []byte) error {
	return db.bolt.Update(func(tx *bbolt.Tx) error {
		bucket, err := tx.CreateBucketIfNotExists(table)
		if err != nil {
			return err
		}
		return bucket.Put(key, value)
	})
}

// Table maps keys to values of one type.
type Table[V any] struct {
	db   *DB
	name []byte
}

// NewTable returns the table of that name. It is empty until the first Put.
func NewTable[V any](db *DB, name string) Table[V] {
	return Table[V]{db: db, name: []byte(name)}
}

// Put stores a value.
func (t Table[V]) Put(key string, value V) error {
	encoded, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return t.db.put(t.name, []byte(key), encoded)
}

// Delete removes a key, if it is there.
func (t Table[V]) Delete(key string) error {
	return t.db.bolt.Update(func(tx *bbolt.Tx) error {
		if bucket := tx.Bucket(t.name); bucket != nil {
			return bucket.Delete([]byte(key))
		}
		return nil
	})
}

// Load returns the whole table.
func (t Table[V]) Load() (map[string]V, error) {
	values := map[string]V{}
	read := func(tx *bbolt.Tx) error {
		bucket := tx.Bucket(t.name)
		if bucket == nil {
			return nil
		}
		return bucket.ForEach(func(key, encoded []byte) error {
			var value V
			err := json.Unmarshal(encoded, &value)
			values[string(key)] = value
			return err
		})
	}
	if err := surviveDamage(func() error { return t.db.bolt.View(read) }); err != nil {
		return nil, fmt.Errorf("cannot read the table %s in %s, and left it as it is: %w", t.name, t.db.bolt.Path(), err)
	}
	return values, nil
}
