package main

import (
	"bufio"
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/shuffle/shuffle/shuffled/server"
)

func TestAShuffleIsPushedReadDamagedAndMended(t *testing.T) {
	sh := newShell(t)
	daemon := sh.startDaemon("a", server.Config{DiskReserve: -1})
	const job = " --app job --secret-file secret "
	coordinator := sh.command("push coordinate"+job+"--dir journal --listen 127.0.0.1:0 --daemons", daemon.Addr())
	out := must(coordinator.StdoutPipe())
	check(t, coordinator.Start())
	shuffle := job + "--shuffle words --coordinator " + must(bufio.NewReader(out).ReadString('\n'))
	write, commit, read := "push write"+shuffle+"--maps 2 --partitions 2 ", "push commit"+shuffle, "push read"+shuffle+"--partition 0-1 "

	sh.prints(sh.pipe("pear\t2\napple\t1\n", write+"--map 0"), "")
	if o := sh.run(commit); o.code != exitBadData || o.stdout != "1\n" {
		t.Errorf("with a map to go, commit gives %+v", o)
	}
	sh.failed(sh.run(read), exitError, "not committed")
	sh.failed(sh.pipe("late\t0\n", write+"--map 0 --attempt 1"), exitError, "has won")
	sh.failed(sh.run(write+"--map 2"), exitUsage, "map 2")
	sh.failed(sh.run(write+"--map 1 --codec lz4"), exitError, "registered as")
	sh.prints(sh.pipe("fig\t3\n", write+"--map 1"), "")
	sh.prints(sh.run(commit), "")
	sh.prints(sh.run(read), "apple\t1\nfig\t3\npear\t2\n")

	files := must(filepath.Glob(sh.path("a/usercache/alice/appcache/job/shuffled-push/words/*")))
	for _, file := range files {
		check(t, os.WriteFile(file, bytes.ReplaceAll(must(os.ReadFile(file)), []byte("fig"), []byte("fog")), 0o600))
	}
	sh.failed(sh.run(read+"--output json"), exitBadData, `"map":"words_map_1_attempt_0"`, `"kind":"corrupt"`, `"tries":3`)
	sh.prints(sh.run("push reject"+shuffle+"--map 1"), "")
	sh.prints(sh.pipe("fig\t3\n", write+"--map 1 --attempt 1"), "")
	sh.prints(sh.run(commit), "")
	sh.prints(sh.run(read), "apple\t1\nfig\t3\npear\t2\n")

	sh.prints(sh.run("push remove"+shuffle), "")
	if _, err := os.Stat(files[0]); err == nil {
		t.Error("the files are still there")
	}
	check(t, coordinator.Process.Signal(syscall.SIGTERM))
	check(t, coordinator.Wait())
	sh.failed(sh.run(commit+"--patience 0"), exitError, strings.Fields(shuffle)[7])
}
