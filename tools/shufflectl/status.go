package main

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/shuffle/shuffle/shuffled/control"
)

type statusCommand struct {
	daemonFlags
	reportFlags
}

func (c *statusCommand) Run(ctx context.Context, console *console) error {
	return c.call(ctx, func(ctx context.Context, daemon *control.Client) error {
		status, err := daemon.Status(ctx)
		if err != nil {
			return err
		}
		if c.wantsJSON() {
			return writeJSON(console.out, status)
		}
		return printStatus(console.out, status)
	})
}

func printStatus(dst io.Writer, s control.Status) error {
	table := tabwriter.NewWriter(dst, 0, 0, 2, ' ', 0)
	row := func(name, value string, args ...any) {
		fmt.Fprintf(table, "%s\t%s\n", name, fmt.Sprintf(value, args...))
	}
	row("version", "%s", s.Version)
	row("pid", "%d", s.PID)
	if s.SupervisorPID != 0 {
		row("supervisor pid", "%d", s.SupervisorPID)
	}
	row("started", "%s, %v ago", s.Started.Format(time.RFC3339), time.Since(s.Started).Truncate(time.Second))
	row("directories", "%s", strings.Join(s.Dirs, ", "))
	row("tls", "%t", s.TLS)
	row("applications", "%d", s.Apps)
	for _, name := range slices.Sorted(maps.Keys(s.Protocols)) {
		p := s.Protocols[name]
		row(name, "%s: %s, %s, %s, %s", p.Listen,
			count(p.Connections, "connection"), count(p.Requests, "request"), count(p.Segments, "segment"), mebibytes(p.Bytes))
		for _, kind := range slices.Sorted(maps.Keys(p.Errors)) {
			row(name+" errors", "%s: %d", kind, p.Errors[kind])
		}
	}
	if s.Spark != nil {
		row("spark executors", "%d", s.Spark.Executors)
		row("spark authentication", "%t", s.Spark.Authenticate)
	}
	row("sent", "%s by sendfile, %s gathered, %s copied", mebibytes(s.Sent.Sendfile), mebibytes(s.Sent.Gathered), mebibytes(s.Sent.Copied))
	row("index cache", "%s; hits %d, misses %d", mebibytes(s.IndexCache.Bytes), s.IndexCache.Hits, s.IndexCache.Misses)
	row("open files", "%d", s.OpenFiles)
	return table.Flush()
}
