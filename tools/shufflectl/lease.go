package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/shuffle/shuffle/internal/layout"
	"github.com/shuffle/shuffle/shuffled/control"
)

// appFlags name an application, on this machine's daemon or on others.
type appFlags struct {
	Job string `arg:"" help:"The application's id."`

	Host           []string `placeholder:"HOST:PORT" help:"Call these daemons, signing with --secret-file, in place of this machine's."`
	SecretFile     string   `placeholder:"FILE" help:"File that holds the application's secret, or - for standard input."`
	SecretEncoding string   `enum:"text,hex,base64" default:"text" help:"How the secret is written: text, hex or base64."`
	tlsFlags
	daemonFlags
}

func (f *appFlags) check() error {
	for _, host := range f.Host {
		if err := checkAddress(host); err != nil {
			return err
		}
	}
	switch {
	case f.Host != nil && len(f.Host) == 0:
		return errors.New("--host is empty")
	case (len(f.Host) == 0) != (f.SecretFile == ""):
		return errors.New("--host and --secret-file go together")
	}
	return cmp.Or(f.tlsFlags.check(), layout.CheckName("application id", f.Job))
}

// each calls all the daemons at once, so one that is down holds up no other.
func (f *appFlags) each(ctx context.Context, console *console, call func(app *control.AppClient) error) error {
	if err := f.check(); err != nil {
		return usageError{err}
	}
	if len(f.Host) == 0 {
		return call(control.New(f.StateDir).App(f.Job))
	}
	secret, err := secretFlags{SecretFile: f.SecretFile, SecretEncoding: f.SecretEncoding}.readSecret(ctx, console)
	if err != nil {
		return err
	}
	config, err := f.tlsConfig()
	if err != nil {
		return err
	}
	failures := make([]error, len(f.Host))
	var calls sync.WaitGroup
	for i, host := range f.Host {
		calls.Go(func() {
			if err := call(control.Remote(host, control.App{ID: f.Job, Secret: secret}, config)); err != nil {
				failures[i] = fmt.Errorf("%s: %w", host, err)
			}
		})
	}
	calls.Wait()
	return errors.Join(failures...)
}

// once is each, within --timeout.
func (f *appFlags) once(ctx context.Context, console *console, call func(context.Context, *control.AppClient) error) error {
	return f.each(ctx, console, func(app *control.AppClient) error {
		if f.Timeout == 0 {
			return call(ctx, app)
		}
		ctx, cancel := context.WithTimeoutCause(ctx, time.Duration(f.Timeout), fmt.Errorf("no answer within %v", f.Timeout))
		defer cancel()
		return call(ctx, app)
	})
}

var errNoLease = errors.New("the application has no lease: give it one with app add --lease")

type appRenewCommand struct {
	appFlags
	Keep bool `help:"Keep renewing until interrupted."`
}

func (c *appRenewCommand) Run(ctx context.Context, console *console) error {
	if !c.Keep {
		return c.once(ctx, console, func(ctx context.Context, app *control.AppClient) error {
			term, err := app.Renew(ctx)
			if err == nil && term == 0 {
				return errNoLease
			}
			return err
		})
	}
	return c.each(ctx, console, func(app *control.AppClient) error {
		err := app.KeepAlive(ctx, func(err error) { console.warnf("%v; trying again", err) })
		switch {
		case err == nil:
			return errNoLease
		case len(c.Host) > 1 && ctx.Err() == nil: // The others carry on, so the error would come late.
			console.warnf("no longer renewing on one daemon: %v", err)
		}
		return err
	})
}

type appDeleteCommand struct {
	appFlags
	// An empty stage, as from an unset variable, must not mean the whole application.
	Stage *string   `placeholder:"NAME" help:"Delete only the outputs whose map id is NAME, or NAME and then _, - or a dot."`
	DAG   dagNumber `name:"dag" placeholder:"N" help:"Delete only this Tez DAG, or the stage within it."`
}

func (c *appDeleteCommand) Run(ctx context.Context, console *console) error {
	stage := control.Stage{DAG: int(c.DAG)}
	if c.Stage != nil {
		if err := layout.CheckName("stage's name", *c.Stage); err != nil {
			return usageError{err}
		}
		stage.Name = *c.Stage
	}
	return c.once(ctx, console, func(ctx context.Context, app *control.AppClient) error {
		if stage == (control.Stage{}) {
			return app.Delete(ctx)
		}
		return app.DeleteStage(ctx, stage)
	})
}
