package main

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestDemoCountsAnyTextReportsDamageAndLeavesNothing(t *testing.T) {
	text, temp := filepath.Join(t.TempDir(), "text"), t.TempDir()
	if err := os.WriteFile(text, []byte("to be\r\nor \xff not to be to"), 0o600); err != nil {
		t.Fatal(err)
	}
	t.Setenv("TMPDIR", temp)
	var out strings.Builder
	if err := run(t.Context(), &out, []string{text}); err != nil {
		t.Fatalf("%v\n%s", err, &out)
	}
	for _, want := range []string{"All 8 records arrived", `words: "to" 3, "be" 2`, "corrupt", "map4_1"} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("the output lacks %q:\n%s", want, &out)
		}
	}
	if err := run(t.Context(), io.Discard, []string{text + "-absent"}); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("a missing file gave %v", err)
	}
	if left, err := os.ReadDir(temp); err != nil || len(left) > 0 {
		t.Errorf("left %v (%v)", left, err)
	}
}

func TestTheCheckNoticesWrongResults(t *testing.T) {
	reduce := func(lines string) (digest, error) {
		var r reducer
		_, _ = io.WriteString(&r, lines)
		return r.read, r.endPartition()
	}
	want, _ := reduce("a\t1\nb\t2\n")
	if changed, _ := reduce("a\t2\nb\t1\n"); changed == want {
		t.Error("swapped values went unnoticed")
	}
	if _, err := reduce("b\t2\na\t1\n"); err == nil {
		t.Error("keys out of order went unnoticed")
	}
}
