// Command shufflectl registers applications with a shuffled daemon, and writes,
// fetches and examines map outputs.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"

	"github.com/alecthomas/kong"

	"github.com/shuffle/shuffle/internal/verbatim"
	"github.com/shuffle/shuffle/shuffled/control"
)

type commands struct {
	App     appCommand     `cmd:"" help:"Manage the applications that this machine's daemon serves."`
	Status  statusCommand  `cmd:"" help:"Show what this machine's daemon is doing."`
	Dirs    dirsCommand    `cmd:"" help:"List the local directories that take new data, the roomiest first."`
	Write   writeCommand   `cmd:"" help:"Turn key<TAB>value lines into a map output."`
	Commit  commitCommand  `cmd:"" help:"Have a map output copied to the daemon's peers, and print its holders."`
	Holders holdersCommand `cmd:"" help:"Print the daemons that hold a map output."`
	Drain   drainCommand   `cmd:"" help:"Move all that this machine's daemon holds to its peers, and say when it is safe to stop."`
	Fetch   fetchCommand   `cmd:"" help:"Fetch a partition from many maps, and print its records in key order."`
	Push    pushCommand    `cmd:"" help:"Run a pushed shuffle: coordinate, write, commit and read."`
	Inspect inspectCommand `cmd:"" help:"List the partitions of a map output on disk."`
	Verify  verifyCommand  `cmd:"" help:"Check every byte of a map output on disk."`
	Cat     catCommand     `cmd:"" help:"Print the records of a map output on disk."`

	Version kong.VersionFlag `help:"Print the version."`
}

func main() {
	ctx := watchSignals()
	console := newConsole(ctx)
	err := run(ctx, console, os.Args[1:])
	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	if err != nil && !errors.Is(err, errReported) && !errors.Is(err, errClosedPipe) {
		console.printError(err)
	}
	os.Exit(exitCode(err))
}

func run(ctx context.Context, console *console, args []string) error {
	parser := kong.Must(&commands{},
		kong.Name("shufflectl"),
		kong.Description("Register applications with shuffled, and write, fetch and examine map outputs."),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true}),
		kong.Vars{"version": "shufflectl " + version(), "state_dir": control.DefaultStateDir()},
		verbatim.Strings(), verbatim.Lists(),
		kong.BindTo(ctx, (*context.Context)(nil)),
		kong.Bind(console),
	)
	command, err := parser.Parse(args)
	if err != nil {
		path := "shufflectl"
		if failed, ok := errors.AsType[*kong.ParseError](err); ok && failed.Context != nil && failed.Context.Selected() != nil {
			path = failed.Context.Selected().FullPath()
		}
		return usageError{fmt.Errorf("%w (see %s --help)", err, path)}
	}
	err = command.Run()
	if flushErr := console.out.Flush(); err == nil {
		return flushErr
	}
	return err
}

func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}
