package cleanup

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/apps"
	"github.com/shuffle/shuffle/shuffled/internal/routes"
)

// Answer carries out one of the calls in package routes, for a front end that
// has authenticated it. App is what that found under the id, perhaps nil.
func (c *Cleaner) Answer(route, id string, app *apps.App, body []byte) (status int, reply []byte) {
	var err error
	switch {
	case route == routes.DeleteApp:
		err = c.DeleteApp(id, app)
	case app == nil:
		err = apps.ErrUnknown
	case route == routes.DeleteStage:
		var stage control.Stage
		decoder := json.NewDecoder(bytes.NewReader(body))
		decoder.DisallowUnknownFields() // One that narrows the stage must not be ignored.
		if err = decoder.Decode(&stage); err != nil {
			err = fmt.Errorf("%w: %w", ErrBadStage, err)
		} else {
			err = c.DeleteStage(app, stage)
		}
	default:
		term, renewErr := c.cfg.Apps.Renew(app)
		if err = renewErr; err == nil {
			reply, err = json.Marshal(routes.Renewal{Term: term})
		}
	}
	switch {
	case err == nil:
		return http.StatusOK, reply
	case errors.Is(err, apps.ErrUnknown):
		status = routes.StatusUnknownApp
	case errors.Is(err, ErrBadStage):
		status = http.StatusBadRequest
	case errors.Is(err, ErrUnfinished):
		status = http.StatusAccepted
	default:
		status = http.StatusInternalServerError
	}
	return status, []byte(err.Error())
}
