package recovery

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"
)

func TestAnEpochIsDurableBeforeItsTermBegins(t *testing.T) {
	top := t.TempDir()
	d := Directory{Path: filepath.Join(top, "jobs", "42"), Lease: time.Hour}
	realSync := syncPath
	defer func() { syncPath = realSync }()

	syncPath = func(string) error { return syscall.EIO }
	if term, err := d.Campaign(t.Context()); !errors.Is(err, syscall.EIO) {
		t.Fatalf("a campaign that could not sync gave %v and error %v", term, err)
	}

	synced := map[string]bool{}
	syncPath = func(path string) error {
		_, err := os.Stat(d.file("epoch", 2))
		synced[path] = err == nil
		return realSync(path)
	}
	term, err := d.Campaign(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	defer term.Close()
	if term.Epoch() != 2 || !synced[d.Path] || !synced[filepath.Dir(d.Path)] || !synced[top] {
		t.Errorf("epoch %d began after these syncs: %v", term.Epoch(), synced)
	}
}
