package state

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	rig "github.com/shuffle/shuffle/shuffled/internal/testrig"
)

const rows = 50

// filledState returns a closed database's path and contents.
func filledState(t *testing.T, stamp string) (path string, contents []byte) {
	dir := t.TempDir()
	db, err := Open(dir)
	rig.Check(t, err)
	db.bolt.NoSync = true
	for i := range rows {
		rig.Check(t, NewTable[string](db, "table").Put(fmt.Sprint(i), strings.Repeat("v", 500)))
	}
	rig.Check(t, db.put(metaBucket, versionKey, []byte(stamp)))
	rig.Check(t, db.Close())
	path = filepath.Join(dir, FileName)
	contents, err = os.ReadFile(path)
	rig.Check(t, err)
	return path, contents
}

func load(path string) (int, error) {
	db, err := Open(filepath.Dir(path))
	if err != nil {
		return 0, err
	}
	defer db.Close()
	values, err := NewTable[string](db, "table").Load()
	return len(values), err
}

func expectUntouched(t *testing.T, path string, want []byte) {
	t.Helper()
	if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, want) {
		t.Errorf("the refused file was changed (%v)", err)
	}
}

func TestAnUnknownVersionIsRefusedAndLeftUntouched(t *testing.T) {
	path, contents := filledState(t, "2")
	if _, err := load(path); err == nil || !strings.Contains(err.Error(), `version "2"`) {
		t.Errorf("got %v", err)
	}
	expectUntouched(t, path, contents)
}

func TestATruncatedFileIsReadWholeOrRefused(t *testing.T) {
	_, contents := filledState(t, version)
	var refused int
	for size := len(contents) - 1; size > 0; size -= 1500 {
		path := filepath.Join(t.TempDir(), FileName)
		rig.Check(t, os.WriteFile(path, contents[:size], 0o600))
		if n, err := load(path); err != nil {
			refused++
			expectUntouched(t, path, contents[:size])
		} else if n != rows {
			t.Errorf("cut to %d bytes, the file quietly gave %d of %d rows", size, n, rows)
		}
	}
	if refused == 0 {
		t.Error("no cut reached the data")
	}
}

func TestADirectoryWithOtherFilesKeepsItsMode(t *testing.T) {
	for mode, usable := range map[os.FileMode]bool{0o755: true, 0o777: false} {
		dir := t.TempDir()
		rig.Check(t, os.WriteFile(filepath.Join(dir, "other"), nil, 0o600))
		rig.Check(t, os.Chmod(dir, mode))
		_, err := load(filepath.Join(dir, FileName))
		info, statErr := os.Stat(dir)
		rig.Check(t, statErr)
		if (err == nil) != usable || info.Mode().Perm() != mode {
			t.Errorf("mode %v became %v, with the error %v", mode, info.Mode(), err)
		}
	}
}
