package control

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shuffle/shuffle/shuffled/internal/routes"
)

func TestKeepAliveRenewsInTimeAndOutlastsADaemonThatIsDown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const term, downFrom, downUntil, deletedAt = time.Minute, 5 * time.Minute, 20 * time.Minute, 30 * time.Minute
		began := time.Now()
		var renewed time.Duration
		client := &AppClient{post: func(context.Context, string, []byte) (int, []byte, error) {
			now := time.Since(began)
			switch {
			case now >= deletedAt:
				return routes.StatusUnknownApp, nil, nil
			case now >= downFrom && now < downUntil:
				renewed = downUntil // A daemon starts a new term when it starts.
				return 0, nil, syscall.ECONNREFUSED
			case now-renewed > term/3:
				t.Errorf("nothing was renewed from %v to %v", renewed, now)
			}
			renewed = now
			return http.StatusOK, fmt.Appendf(nil, `{"lease_ns":%d}`, term), nil
		}}
		var failures int
		err := client.KeepAlive(t.Context(), func(error) { failures++ })
		if !errors.Is(err, ErrUnknownApp) || failures == 0 || renewed < deletedAt-term/3 {
			t.Errorf("got %v after %d failures, and the last renewal was at %v", err, failures, renewed)
		}

		began, renewed = time.Now(), 0
		ctx, cancel := context.WithTimeout(t.Context(), term)
		defer cancel()
		if err := client.KeepAlive(ctx, nil); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("the end of the context gave %v", err)
		}
	})
}
