package suite

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"

	"github.com/shuffle/shuffle/bench/internal/servers"
)

// describeMachine leaves out whatever it cannot learn.
func describeMachine() string {
	find := func(path, pattern string) string {
		text, _ := os.ReadFile(path)
		if match := regexp.MustCompile(pattern).FindSubmatch(text); match != nil {
			return string(match[1])
		}
		return ""
	}
	memoryKiB, _ := strconv.ParseFloat(find("/proc/meminfo", `MemTotal:\s*(\d+)`), 64)
	cores := strings.TrimSpace(fmt.Sprintf("%d %s", runtime.NumCPU(), find("/proc/cpuinfo", `model name\s*: (.*)`)))
	return fmt.Sprintf("%s cores, %.0f GiB, %s %s on %s, %s",
		cores, memoryKiB/(1<<20), runtime.GOOS, find("/proc/sys/kernel/osrelease", `([\d.]+)`), runtime.GOARCH, runtime.Version())
}

func describePeers(ctx context.Context, setup servers.Setup) (notes []string) {
	if setup.Peers == "" {
		return nil
	}
	for _, cmd := range [][]string{{"java", "--version"}, {servers.NginxPath(), "-v"}} {
		if text, err := exec.CommandContext(ctx, cmd[0], cmd[1:]...).CombinedOutput(); err == nil {
			line, _, _ := bytes.Cut(text, []byte("\n"))
			notes = append(notes, string(line))
		}
	}
	jars, _ := filepath.Glob(filepath.Join(setup.Peers, "*", "target", "lib", "*-shuffle*.jar"))
	if setup.TezJar != "" {
		jars = append(jars, setup.TezJar)
	}
	for _, jar := range jars {
		notes = append(notes, filepath.Base(jar))
	}
	return []string{strings.Join(notes, "; ")}
}
