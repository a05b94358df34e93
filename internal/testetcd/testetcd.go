// Package testetcd runs an etcd server for a test.
package testetcd

import (
	"bufio"
	"io"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
)

var serving = regexp.MustCompile(`serving (?:insecure )?client (?:requests|traffic).*?(127\.0\.0\.1:\d+)`)

// Start runs the etcd on the PATH, on loopback, until the test ends, and returns
// its address. It skips the test if there is none.
func Start(t *testing.T) string {
	t.Helper()
	if _, err := exec.LookPath("etcd"); err != nil {
		t.Skip("etcd is not installed; Debian's package is etcd-server")
	}
	const anyPort = "http://127.0.0.1:0"
	server := exec.CommandContext(t.Context(), "etcd", "--data-dir", t.TempDir(), "--enable-grpc-gateway=false",
		"--listen-client-urls", anyPort, "--advertise-client-urls", anyPort,
		"--listen-peer-urls", anyPort, "--initial-advertise-peer-urls", anyPort, "--initial-cluster", "default="+anyPort)
	// Settings meant for a real server could join ours to its cluster.
	server.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool { return strings.HasPrefix(variable, "ETCD_") })
	log, err := server.StderrPipe()
	if err == nil {
		err = server.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = server.Wait() })

	defer time.AfterFunc(time.Minute, func() { _ = server.Process.Kill() }).Stop()
	var said strings.Builder
	for lines := bufio.NewScanner(log); lines.Scan(); {
		if match := serving.FindStringSubmatch(lines.Text()); match != nil {
			go func() { _, _ = io.Copy(io.Discard, log) }()
			return match[1]
		}
		said.WriteString(lines.Text() + "\n")
	}
	t.Fatalf("etcd did not start:\n%s", &said)
	return ""
}
