package main

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/push"
)

// The exit codes.
const (
	exitDone = iota
	exitError
	exitUsage
	exitBadData
)

// usageError is a fault in the command line.
type usageError struct{ error }

func usagef(message string, args ...any) error { return usageError{fmt.Errorf(message, args...)} }

// errReported ends a command that has already printed each failed fetch or damaged partition.
var errReported = errors.New("failures were reported")

// errClosedPipe ends a command whose reader has had enough, as head does. It needs no message.
var errClosedPipe = errors.New("standard output was closed")

func exitCode(err error) int {
	_, usage := errors.AsType[usageError](err)
	_, lost := errors.AsType[*push.RerunError](err)
	switch {
	case err == nil:
		return exitDone
	case usage:
		return exitUsage
	case errors.Is(err, errReported), isUnreadableData(err), lost:
		return exitBadData
	default:
		return exitError
	}
}

func isUnreadableData(err error) bool {
	return errors.Is(err, format.ErrCorrupt) || errors.Is(err, format.ErrWrongCodec) || errors.Is(err, format.ErrWrongKey)
}

// withHint names the flag that would fix an error, if there is one.
func withHint(err error) error {
	for class, hint := range map[error]string{
		format.ErrWrongCodec: "set --codec",
		format.ErrWrongKey:   "check --spill-key-file",
		format.ErrTooLarge:   "raise --memory",
		format.ErrUnsorted:   "set --key-type, or pass --unordered",
	} {
		if errors.Is(err, class) {
			return fmt.Errorf("%w (%s)", err, hint)
		}
	}
	return err
}

// fileError says which of a command's files could not be read, in place of the system call that failed.
func fileError(what, path string, err error) error {
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		err = failed.Err
	}
	if path == standardInput {
		path = "on standard input"
	}
	return fmt.Errorf("%s %s: %w", what, path, err)
}
