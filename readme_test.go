package shuffle_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func TestReadmeProgramPrintsWhatTheReadmeSays(t *testing.T) {
	readme, err := os.ReadFile("README.md")
	if err != nil {
		t.Fatal(err)
	}
	blocks := regexp.MustCompile("(?s)```go\n(.*?)```\n\nIt prints:\n\n```text\n(.*?)```").FindSubmatch(readme)
	if blocks == nil {
		t.Fatal("the README has no program followed by its output")
	}
	program := filepath.Join(t.TempDir(), "main.go")
	if err := os.WriteFile(program, blocks[1], 0o600); err != nil {
		t.Fatal(err)
	}
	var stderr strings.Builder
	run := exec.CommandContext(t.Context(), "go", "run", program)
	run.Stderr = &stderr
	if got, err := run.Output(); err != nil || string(got) != string(blocks[2]) {
		t.Errorf("got %q, %v\n%s", got, err, &stderr)
	}
}
