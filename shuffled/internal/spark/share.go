package spark

import (
	"fmt"
	"sync"
)

// appMemory is one application's part of sharedMemory. It leaves enough for a connection of another's.
const appMemory = sharedMemory - connMemory

// shares counts what each application has of sharedMemory. Only a large request comes here.
type shares struct {
	mu    sync.Mutex
	byApp map[string]int64
}

// add changes an application's share, unless that would be too large.
func (s *shares) add(app string, size int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	share := s.byApp[app] + size
	switch {
	case share > appMemory:
		return false
	case share == 0:
		delete(s.byApp, app)
	case s.byApp == nil:
		s.byApp = map[string]int64{app: share}
	default:
		s.byApp[app] = share
	}
	return true
}

// borrow draws on sharedMemory. A connection whose application is not yet known shares with others like it.
func (c *conn) borrow(size int64) error {
	if c.memory <= freeMemory {
		c.debtor = c.lastApp
	}
	if !c.shares.add(c.debtor, size) {
		return fmt.Errorf("the application's requests would take over %d MiB: %w", appMemory>>20, errRetry)
	}
	if c.borrowed.Add(size) > sharedMemory {
		c.repay(size)
		return fmt.Errorf("all connections' requests would take over %d MiB: %w", sharedMemory>>20, errRetry)
	}
	return nil
}

func (c *conn) repay(size int64) {
	c.borrowed.Add(-size)
	c.shares.add(c.debtor, -size)
}

// serves notes whom the connection works for. The id must be a known application's, and must not change.
func (c *conn) serves(app *string) {
	c.lastApp = *app
	c.accepted.Serves(app)
}
