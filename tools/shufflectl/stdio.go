package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
)

// interruptibly returns as soon as ctx ends, even if the call is blocked on a pipe
// or a terminal. The call is then left behind, so the command must go on to exit.
func interruptibly[T any](ctx context.Context, call func() (T, error)) (T, error) {
	var result, none T
	done := make(chan error, 1)
	if ctx.Err() == nil {
		go func() {
			var err error
			result, err = call()
			done <- err
		}()
	}
	select {
	case err := <-done:
		return result, err
	case <-ctx.Done():
		return none, context.Cause(ctx)
	}
}

// stdout is standard output, with writes that a signal ends.
type stdout struct {
	ctx         context.Context
	beforeWrite func()
}

func (s stdout) Write(p []byte) (int, error) {
	s.beforeWrite()
	n, err := interruptibly(s.ctx, func() (int, error) { return os.Stdout.Write(p) })
	if errors.Is(err, syscall.EPIPE) {
		err = errClosedPipe
	}
	return n, err
}

// input is a file or standard input, with reads that a signal ends.
type input struct {
	ctx  context.Context
	file *os.File
	// size is 0 unless the input is a regular file.
	size int64
}

func openInput(ctx context.Context, path string) (*input, error) {
	in := &input{ctx: ctx, file: os.Stdin}
	if path != standardInput {
		var err error
		if in.file, err = interruptibly(ctx, func() (*os.File, error) { return os.Open(path) }); err != nil {
			return nil, err
		}
	}
	switch info, err := in.file.Stat(); {
	case err != nil:
		in.close()
		return nil, err
	case info.IsDir():
		in.close()
		return nil, syscall.EISDIR
	case info.Mode().IsRegular():
		in.size = info.Size()
	}
	return in, nil
}

func (in *input) Read(p []byte) (int, error) {
	return interruptibly(in.ctx, func() (int, error) { return in.file.Read(p) })
}

func (in *input) close() {
	if in.file != os.Stdin {
		_ = in.file.Close()
	}
}

// readSmallFile reads a file or standard input whole, unless it is implausibly large.
func readSmallFile(ctx context.Context, path string, limit int64) ([]byte, error) {
	in, err := openInput(ctx, path)
	if err != nil {
		return nil, err
	}
	defer in.close()
	content, err := io.ReadAll(io.LimitReader(in, limit+1))
	if err == nil && int64(len(content)) > limit {
		return nil, fmt.Errorf("it has more than %d bytes", limit)
	}
	return content, err
}
