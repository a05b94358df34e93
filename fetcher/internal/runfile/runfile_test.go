package runfile

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"os"
	"strings"
	"testing"
)

func TestDamageIsFoundBeforeAnyWrongByteIsRead(t *testing.T) {
	payload := []byte(strings.Repeat("compressible ", 10) + "The quick brown fox jumps over the lazy dog, and 0123456789 more.")
	for _, compress := range []bool{false, true} {
		dir := &Dir{Parent: t.TempDir(), FrameSize: 64, Compress: compress}
		var writer Writer
		if err := writer.Create(t.Context(), dir); err != nil {
			t.Fatal(err)
		}
		_, _ = writer.Write(payload)
		file, err := writer.Finish()
		if err != nil {
			t.Fatal(err)
		}
		intact, _ := os.ReadFile(file.path)
		read := func(stored []byte) ([]byte, error) {
			if err := errors.Join(os.Remove(file.path), os.WriteFile(file.path, stored, 0o600)); err != nil {
				t.Fatal(err)
			}
			reader, err := file.Open(t.Context(), make([]byte, BufferSize(dir.FrameSize)))
			if err != nil {
				t.Fatal(err)
			}
			defer reader.Close()
			return io.ReadAll(bufio.NewReaderSize(reader, dir.FrameSize))
		}

		if got, err := read(intact); err != nil || !bytes.Equal(got, payload) || len(intact) < len(payload) != compress {
			t.Fatalf("stored in %d bytes, read as %q, %v", len(intact), got, err)
		}
		for at := range intact {
			flipped := bytes.Clone(intact)
			flipped[at] ^= 0x80
			for _, damaged := range [][]byte{flipped, intact[:at]} {
				if got, err := read(damaged); !errors.Is(err, ErrDamaged) || !bytes.HasPrefix(payload, got) {
					t.Fatalf("damage at %d: got %q, %v", at, got, err)
				}
			}
		}
	}
}
